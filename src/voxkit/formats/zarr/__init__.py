"""Zarr and OME-Zarr with standard codecs. The writer and the reader of URLs also serve chunked HDF5."""
