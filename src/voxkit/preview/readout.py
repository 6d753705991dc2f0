"""The position and the values under the mouse. They are read on a thread, so that the window never waits."""

import threading

import numpy as np

from voxkit.core.errors import VoxkitError
from voxkit.formats.common.units import symbol
from voxkit.rendering.lettering import SIDES
from voxkit.rendering.prepare.padding import is_padding, padding_of
from voxkit.rendering.prepare.placement import moved
from voxkit.rendering.prepare.volume import PreparedVolume
from voxkit.rendering.scene.look import Look
from voxkit.runtime.resources import using

_MOST_VALUES = 6


def position_text(prepared: PreparedVolume, voxel: tuple[int, ...]) -> str:
    """In the form that `at` and `cut` take."""
    unit = f" {symbol(prepared.space.unit)}" if prepared.space.unit else ""
    if prepared.to_patient is None:
        return ",".join(f"{part:.5g}" for part in prepared.space.matrix @ voxel) + unit
    sides = zip(SIDES, moved(prepared.to_patient, np.array(voxel)).tolist(), strict=True)
    return ",".join(f"{letters[part < 0]}{abs(part):.1f}" for letters, part in sides) + unit


def values_text(prepared: PreparedVolume, look: Look, voxel: tuple[int, ...]) -> str:
    """The measured values of the nearest voxel of each layer."""
    parts = []
    for layer in prepared.resolve_layers(look):
        source, own = layer.volume.source, np.rint(moved(layer.matrix, np.array(voxel))).astype(int)
        if (own >= 0).all() and (own < source.shape[2:]).all():
            time = layer.resolved.look.time
            box = slice(time, time + 1), slice(0, source.shape[1]), *(slice(i, i + 1) for i in own.tolist())
            stored = source.read(box).ravel()[list(layer.resolved.look.channels[:_MOST_VALUES])]
            values = (
                "padding" if padded else f"{value * source.meta.slope + source.meta.intercept:.7g}"
                for value, padded in zip(stored.tolist(), is_padding(stored, padding_of(source.meta)), strict=True)
            )
            parts.append(f"{layer.name or 'value'} {', '.join(values)}")
    return " · ".join(parts)


class Readout:
    def __init__(self, prepared: PreparedVolume) -> None:
        self._prepared, self._thread = prepared, threading.Thread()
        self._known: tuple[object, str] = (None, "")

    def text(self, look: Look, voxel: tuple[int, ...]) -> str:
        """The values follow the position once they are read."""
        asked, values = self._known
        if asked != (look, voxel):
            values = "…"
            if not self._thread.is_alive():
                self._thread = threading.Thread(target=self._read, args=(look, voxel), daemon=True)
                self._thread.start()
        return f"at {position_text(self._prepared, voxel)} · {values}"

    def _read(self, look: Look, voxel: tuple[int, ...]) -> None:
        try:
            with using(self._prepared.resources):
                self._known = (look, voxel), values_text(self._prepared, look, voxel)
        except (VoxkitError, OSError, ValueError):  # the picture says why; ValueError is from a file that was closed
            self._known = (look, voxel), "unreadable"
