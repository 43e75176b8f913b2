"""What each data stream sees of the model, and how that is measured."""
