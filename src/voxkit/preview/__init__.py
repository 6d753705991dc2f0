"""The window of `voxkit view`. Only that command imports it, since it needs the `view` extra."""
