"""Compressing a source into a store: the pipeline, rate allocation, pyramids, resuming, and trials of codecs."""
