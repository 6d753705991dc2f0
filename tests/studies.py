"""Folders to archive, written by other tools, and what the file system says of a folder."""

import os
import stat

import nibabel
import numpy as np
import tifffile
from samples import blobs

STACK = blobs((12, 48, 56))


def make_study(root):
    (root / "day 1/empty").mkdir(parents=True)
    tifffile.imwrite(root / "day 1/cells.tif", STACK, imagej=True, metadata={"axes": "ZYX"})
    nibabel.Nifti1Image(STACK[::-1].T, np.diag([2, 2, 3, 1])).to_filename(root / "head.nii")
    (root / "notes.txt").write_text("exposure 20 ms\n" * 50)
    (root / "nothing").write_bytes(b"")
    return root


def listing(root):
    """By path: the kind and the mode, the time, and the bytes or the link's target."""
    found = {}
    for folder, folders, files in os.walk(root):
        for path in (root / folder / name for name in folders + files):
            status = path.lstat()
            data = path.readlink() if path.is_symlink() else path.read_bytes() if stat.S_ISREG(status.st_mode) else None
            found[path.relative_to(root).as_posix()] = status.st_mode, status.st_mtime_ns, data
    return found
