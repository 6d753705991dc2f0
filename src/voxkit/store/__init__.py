"""Bricks plus metadata on disk, and the cache of decoded cubes."""
