"""Reversible and lossy transforms that the codecs share."""
