"""Archives: whole folders, with the voxels of their volumes in stores and all other bytes in compressed blocks.

docs/format/archives.md has the layout.
"""
