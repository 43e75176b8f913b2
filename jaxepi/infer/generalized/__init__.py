"""Generalised profiling: paths as splines that may break the model's equations, at a price."""
