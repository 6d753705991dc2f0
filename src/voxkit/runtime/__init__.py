"""Running work: threads, Dask, the memory budget, progress, and streaming through a source."""
