"""Volume rendering. A `scene` is what the user asks for, `prepare` makes tables of it, and `cpu` casts the rays."""
