"""The slice coders of the source theses."""
