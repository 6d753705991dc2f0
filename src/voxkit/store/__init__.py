"""Stores: bricks plus metadata, in a folder, a file or a byte string."""
