"""The CPU raycaster."""
