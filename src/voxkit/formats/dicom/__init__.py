"""DICOM series and multi-frame files."""
