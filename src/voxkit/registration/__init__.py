"""Finding how the slices of a stack lie to each other, and moving them into place."""
