"""Putting output in place: staging, atomic replacement, locks, and what may be overwritten."""
