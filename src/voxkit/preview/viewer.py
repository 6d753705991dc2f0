"""`voxkit view`: checking what was asked, then a window or a screenshot."""

import contextlib
import itertools
import re
import shlex
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from voxkit.api.layers import opened_layers
from voxkit.api.open import opened
from voxkit.core.checks import require_choice
from voxkit.core.errors import UsageError, VoxkitError, option
from voxkit.core.location import Location, local
from voxkit.core.volume import Volume
from voxkit.formats.movie import check_movie
from voxkit.output.staging import staged
from voxkit.preview.backend import Backend
from voxkit.preview.controls import Controls
from voxkit.preview.display import current, display, hidden_window
from voxkit.preview.render_thread import RenderThread, frames
from voxkit.rendering.cpu.backend import CpuBackend
from voxkit.rendering.frames import write_frames
from voxkit.rendering.prepare.volume import PreparedVolume
from voxkit.rendering.scene.scene import Scene
from voxkit.rendering.scene.scene_file import make_scene, scene_text
from voxkit.rendering.timeline import locating_mistakes
from voxkit.runtime.budget import budget


class SceneFile:
    """Where the scene is saved. Only a file that this window wrote is replaced unasked."""

    def __init__(self, path: Path | None, overwrite: bool, named: list[str], sources: Sequence[Location]) -> None:
        self._path, self._overwrite, self._named, self._sources = path, overwrite and bool(path), named, sources

    def save(self, scene: Scene) -> str:
        """Return what to tell the user."""
        path = self._path or self._free_path()
        with staged(path, self._overwrite, self._sources) as stage:
            local(stage.path).write_text(scene_text(scene, path.suffix, path.parent), "utf-8")
        self._path, self._overwrite = path, True
        command = ["voxkit", "render", self._named[0], "movie.mp4", *self._named[1:], "--scene", str(path)]
        return f"Saved {path}. Next: {shlex.join(command)}"

    def _free_path(self) -> Path:
        stem = re.sub(r"[^\w-]+", "_", Path(self._named[0]).name.split(".")[0])[:100] or "volume"
        names = (f"{stem}{f'-{number}' * (number > 1)}.scene.toml" for number in itertools.count(1))
        return next(path for path in map(Path, names) if not path.exists())


def _check_outputs(save: Path | None, screenshot: Path | None, overwrite: bool) -> None:
    if save and screenshot:
        raise UsageError(f"{option('screenshot')} exits at once, so {option('save')} would do nothing; leave one out")
    if screenshot and screenshot.suffix.lower() not in (".png", ".jpg", ".jpeg", ".tif", ".tiff"):
        raise UsageError(f"{screenshot}: a screenshot is one picture; end the name in .png, .tif or .jpg")
    if save and save.suffix.lower() not in (".toml", ".json"):
        raise UsageError(f"{save}: a scene is TOML or JSON; end the name in .toml or .json")
    if save and save.exists() and not overwrite:
        raise VoxkitError(f"{save} exists; choose another name, or pass {option('overwrite', True)} to replace it")


def view(
    open_source: Callable[[], Volume],
    options: dict[str, Any],
    *,
    named: list[str],
    scene: Path | None,
    save: Path | None,
    screenshot: Path | None,
    draw: str,
    memory: str,
    workers: int | None,
    overwrite: bool,
    say: Callable[[str], None],
) -> None:
    """`options` are `render`'s for the size, look and camera. `named` is SRC and the flags for reading it."""
    require_choice("draw", draw, ("gpu", "cpu"))
    _check_outputs(save, screenshot, overwrite)
    plan = make_scene(scene, options)
    with (
        budget(workers, memory),
        open_source() as volume,
        opened(volume) as source,
        opened_layers(source, plan.layers) as layers,
        display(),
    ):
        offscreen = hidden_window((16, 16))
        from voxkit.preview.gpu import GpuBackend  # importing it needs OpenGL, which is known to be there only now

        prepared = PreparedVolume(source, layers)
        backends: list[Backend] = [GpuBackend(prepared), CpuBackend(prepared)]
        scene_file = SceneFile(save, overwrite, named, prepared.locations)

        def save_scene(scene: Scene) -> str:
            say(words := scene_file.save(scene))
            return words

        def make_controls() -> Controls:
            with locating_mistakes(prepared, plan, scene):
                controls = Controls(prepared, plan, backends[:: 1 if draw == "gpu" else -1], save_scene)
            look, camera, size, _ = controls.request().panes[0]
            prepared.choose_level(look, camera, size[1])  # refuses a level that is not there
            return controls

        if screenshot is None:
            _run_window(Path(named[0]).name or named[0], plan.size, offscreen, make_controls, say)
            return
        check_movie(screenshot, 1, plan.size, plan.look.background == "transparent", None)
        with staged(screenshot, overwrite, prepared.locations) as stage, current(offscreen):
            request = (controls := make_controls()).request()
            picture, still = (
                next(frames(request, 1, threading.Event())).picture,
                {"keyframes": (), "orbit": None, "frames": None},
            )
            write_frames(
                stage, screenshot, controls.scene()._replace(**still, play=False), 1, None, lambda _: [picture]
            )
        say(f"Wrote {screenshot} ({plan.size[0]}x{plan.size[1]}, {request.backend.describe()})")


def _run_window(
    name: str, size: tuple[int, int], offscreen: Any, make_controls: Callable[[], Controls], say: Callable[[str], None]
) -> None:
    import glfw

    from voxkit.preview.window import Window, fitting_size

    handle = hidden_window(fitting_size(size))
    with (
        ThreadPoolExecutor(1) as opener,
        contextlib.closing(RenderThread(glfw.post_empty_event, current(offscreen))) as render_thread,
        current(handle),
    ):
        try:
            Window(handle, name, size, render_thread, say).run(opener.submit(make_controls))
        finally:
            glfw.hide_window(handle)  # at once, though the threads may take a moment to end
