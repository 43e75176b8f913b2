"""Studies: an analysis written as a file, run stage by stage, and reported."""
