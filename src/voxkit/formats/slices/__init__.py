"""Single images, and folders or globs with one image for each slice."""
