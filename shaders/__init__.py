"""GLSL sources for the preview window."""
