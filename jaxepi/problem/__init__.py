"""A model, a process, data and observation models, joined and checked."""
