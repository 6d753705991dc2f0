"""How other programs read stores: a codec for zarr, a filter for h5py and a reader for napari."""
