"""Entropy coders and the small integer codes that headers use."""
