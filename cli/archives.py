"""What `info` and `verify` print of an archive."""

import os
import sys
from typing import Any

from voxkit.core.byte_sizes import format_bytes

_ESCAPES = str.maketrans({"\\": "\\\\", "\n": "\\n", "\r": "\\r"})


def names_archive(path: str) -> bool:
    from voxkit.archives.members import archive_at

    return archive_at(path) is not None


def print_summary(facts: dict[str, Any]) -> None:
    from voxkit.archives.tree import shown

    raw, stored, files = facts["raw_bytes"], facts["stored_bytes"], facts["files"]
    saved = f"; {format_bytes(raw - stored)} saved, {1 - stored / raw:.1%}" if stored < raw else ""
    print(facts["path"])
    print(f"  files     {len(files)}, of {format_bytes(raw)}; --json lists them")
    print(f"  size      {format_bytes(stored)}{saved}")
    if gunzipped := sum(file["gunzipped"] for file in files):
        print(f"  .gz files {gunzipped} kept by their content")
    print(
        f"  volumes   {len(facts['volumes'])}" + "; pick one with --select, by number or name" * bool(facts["volumes"])
    )
    for number, volume in enumerate(facts["volumes"]):
        print(f"  [{number}] {shown(volume['name'])}: {shown(volume['detail'])}")


def print_sums(files: list[dict[str, Any]]) -> None:
    """As sha256sum does. A .gz file that is kept by its content has no sum that would match."""
    sys.stdout.flush()
    for file in files:
        if not file["gunzipped"]:
            name = file["path"].translate(_ESCAPES)
            escaped = "\\" * (name != file["path"])
            sys.stdout.buffer.write(os.fsencode(f"{escaped}{file['sha256']}  {'./' * (name == '-')}{name}\n"))
    sys.stdout.buffer.flush()
