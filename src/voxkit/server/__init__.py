"""Showing volumes as plain OME-Zarr over HTTP."""
