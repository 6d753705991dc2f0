"""Whole jobs, from a source to a destination: what the commands and the public functions run."""
