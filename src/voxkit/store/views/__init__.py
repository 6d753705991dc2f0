"""Sources that read a store in another way: at a lower rate, at another resolution, or deblocked."""
