"""The ways to move a model through time, on one shared grid."""
