"""The groups of an OME-Zarr: the labels of an image, and the wells and images of a plate.

A web server need not list a folder, so only what the attributes name is found.
"""

import dataclasses
import json
import re
from typing import Any

from voxkit.core.errors import VoxkitError
from voxkit.core.location import Location, RemoteError, read_or_empty
from voxkit.core.ngff import PARTS, versioned
from voxkit.formats.common.errors import missing_member

_OME_KEYS = ("plate", "well", "labels")
_STALE_KEYS = ("ome", "version", "bioformats2raw.layout", PARTS)


@dataclasses.dataclass
class ZarrNode:
    """A group or an array."""

    location: Location
    version: int
    attributes: dict[str, Any]  # OME-Zarr 0.5 keeps under "ome" what 0.4 kept at the top; here all is at the top
    is_array: bool

    @property
    def ome_version(self) -> str:
        return "0.5" if self.version == 3 else "0.4"

    @property
    def members(self) -> list[str]:
        """The wells of a plate, or the images of a well."""
        parts = self.attributes.get("plate", {}).get("wells", []) + self.attributes.get("well", {}).get("images", [])
        return [part["path"] for part in parts]


def read_node(location: Location) -> ZarrNode | None:
    if text := read_or_empty(location / "zarr.json"):
        attributes = (document := json.loads(text)).get("attributes") or {}
        return ZarrNode(location, 3, attributes | attributes.get("ome", {}), "shape" in document)
    text, is_array = read_or_empty(location / ".zattrs"), bool(read_or_empty(location / ".zarray"))
    return ZarrNode(location, 2, json.loads(text or "{}"), is_array) if text or is_array else None


def optional_node(location: Location) -> ZarrNode | None:
    """Some servers forbid what they do not have."""
    try:
        return read_node(location)
    except RemoteError as error:
        if not error.refused:
            raise
    return None


def is_plain_path(path: object) -> bool:
    """Whether it leads down, on every system, and to nothing hidden."""
    return isinstance(path, str) and all(
        re.fullmatch(r"[^.\\:?#\x00-\x1f][^\\:?#\x00-\x1f]*", p) for p in path.split("/")
    )


def plate_groups(root: ZarrNode) -> tuple[dict[str, dict[str, Any]], list[str]]:
    """By path, the attributes of a plate or a well and of the groups in it; and the paths of its images."""
    groups, images, nodes = {}, [], [("", root)]
    for path, node in nodes:
        groups[path] = node.attributes
        for member in dict.fromkeys(node.members):
            if not is_plain_path(member):
                raise VoxkitError(f"{node.location} names {member!r}, which is no folder in it; repair its metadata")
            if not (child := read_node(node.location / member)):
                raise missing_member(node.location, member)
            if child.members and not path:
                nodes.append((member, child))
            elif "well" in child.attributes:
                groups[below(path, member)] = child.attributes
            else:
                images.append(below(path, member))
    return groups, images


def below(path: str, name: str) -> str:
    return f"{path}/{name}" if path else name


def group_documents(attributes: dict[str, Any], version: str, parts: list[str] | None) -> dict[str, bytes]:
    """The files of a group that is no image. `parts` are the folders in it that are written with it."""
    ome = {key: attributes[key] for key in _OME_KEYS if key in attributes}
    for key in ome.keys() - {"labels"}:
        ome[key] = versioned({name: value for name, value in ome[key].items() if name != "version"}, version)
    others = {key: value for key, value in attributes.items() if key not in _OME_KEYS + _STALE_KEYS}
    if "plate" in ome:
        ome["plate"]["version"] = version  # a plate still tells it in 0.5
    if ome and version != "0.4":
        ome["version"] = version
    return documents(ome, others | ({} if parts is None else {PARTS: parts}), version)


def documents(ome: dict[str, Any], others: dict[str, Any], version: str) -> dict[str, bytes]:
    """The files of a group. Without the last, it is no OME-Zarr."""
    if version == "0.4":
        return {".zgroup": json_bytes({"zarr_format": 2}), ".zattrs": json_bytes(ome | others)}
    attributes = ({"ome": ome} if ome else {}) | others
    return {"zarr.json": json_bytes({"zarr_format": 3, "node_type": "group", "attributes": attributes})}


def json_bytes(document: Any) -> bytes:
    return json.dumps(document, separators=(",", ":")).encode()
