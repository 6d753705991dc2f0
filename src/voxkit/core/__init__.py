"""What every layer shares: errors, options, metadata, geometry, sources and volumes, paths and URLs."""
