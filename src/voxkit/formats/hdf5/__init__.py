"""HDF5 files that are not stores: plain datasets, Imaris and BigDataViewer."""
