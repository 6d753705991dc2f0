"""TIFF: OME, ImageJ, LSM and plain pages."""
