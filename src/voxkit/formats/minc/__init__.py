"""MINC 1, which is NetCDF, and MINC 2, which is HDF5."""
