"""What methods return: immutable results that summarise, plot, check and store themselves."""
