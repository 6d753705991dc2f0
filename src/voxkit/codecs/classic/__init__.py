"""The papers' slice coders. Their modules are imported only when used."""

from voxkit.codecs.interface import Entry

CLASSIC: dict[str, Entry] = {}
