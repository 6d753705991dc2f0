"""Every writer on a disk that fills up or fails at the end, and with the thinnest volumes."""

import builtins
import errno
import io
import itertools
import os
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
from crashing import contents, exit_status, needs_fork, start_child
from hypothesis import example, given, settings
from hypothesis import strategies as st
from samples import noise

import voxkit
from voxkit.formats.movie import write_movie
from voxkit.formats.registry import _FORMATS
from voxkit.output.staging import staged

DATA = (4000 * noise((2, 40, 50))).astype("u2")
FRAME = (255 * noise((40, 50, 3))).astype("u1")
SUFFIXES = [suffix for form in _FORMATS for suffix in form.writes if suffix not in (".tiff", "")]
FILES = ["slices", "a.ome.tif", "a.zarr", "a.h5", *(f"a{suffix}" for suffix in SUFFIXES)]


def movie(name):
    count = 1 if name.endswith((".png", ".jpg")) else 2
    with staged(Path(name), False) as stage:
        write_movie(stage.path, [FRAME, FRAME[::-1]][:count], count, (50, 40), 10)


WRITERS = {
    **dict.fromkeys(FILES, lambda name: voxkit.decompress(DATA, name)),
    **dict.fromkeys(["page.tif", "page.ome.tif"], lambda name: voxkit.decompress(DATA[0], name)),
    **dict.fromkeys(["store.zarr", "store.h5"], lambda name: voxkit.compress(DATA, name)),
    **dict.fromkeys(["movie.png", "movie.jpg", "movie.gif", "movie.tif", "movie.mp4"], movie),
}


def require_refusal(name):
    with pytest.raises(voxkit.VoxkitError, match=name):
        WRITERS[name](name)
    assert not Path(name).exists()
    shutil.rmtree(f".{name}.voxkit-partial", ignore_errors=True)  # what could be resumed


@needs_fork
@pytest.mark.parametrize("name", WRITERS)
def test_a_short_write_is_an_error(folder, name):
    import resource

    WRITERS[name](f"whole-{name}")
    size = max(map(len, contents(folder / f"whole-{name}").values()))

    def work():
        for room in (size - 30, size - 100, size // 2, 200):
            resource.setrlimit(resource.RLIMIT_FSIZE, (room, resource.getrlimit(resource.RLIMIT_FSIZE)[1]))
            require_refusal(name)

    assert exit_status(start_child(work)) == 0


@pytest.mark.parametrize("name", WRITERS)
def test_a_failing_close_or_sync_is_an_error(monkeypatch, name):
    """A network share tells of a failed write only at one or the other."""
    failed = []

    def fail(*_):
        failed.append(True)
        raise OSError(errno.EDQUOT, os.strerror(errno.EDQUOT))

    class FailingFile(io.FileIO):
        def close(self):
            was_open = not self.closed
            super().close()
            if was_open:
                fail()

    def failing_open(file, mode="r", *arguments, real=io.open, **options):
        if (
            "w" not in mode
            or "b" not in mode
            or "voxkit-partial" not in str(file)
            or Path(file).parent.suffix[1:2] == "v"
        ):
            return real(file, mode, *arguments, **options)
        return (io.BufferedRandom if "+" in mode else io.BufferedWriter)(FailingFile(file, mode.replace("b", "")))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fail)
        patch.setattr("voxkit.output.atomic._full_sync", lambda _: False)
        require_refusal(name)
    failed.clear()
    for module in (builtins, io):
        monkeypatch.setattr(module, "open", failing_open)
    try:
        WRITERS[name](name)
    except voxkit.VoxkitError:
        assert failed and not Path(name).exists()
    else:
        assert not failed and name == "movie.mp4"  # which ffmpeg opens


NUMBERS = itertools.count()


@pytest.mark.parametrize("name", [*FILES, "store.zarr"])
@settings(max_examples=12)
@example(("zyx", [5, 4, 1]), "u2")
@example(("yx", [4, 1]), "u1")
@example(("zyx", [1, 1, 1]), "f4")
@example(("zyx", [3, 1, 3]), "u1")
@example(("czyx", [3, 1, 4, 1]), "u2")
@given(
    st.sampled_from(["yx", "zyx", "cyx", "tyx", "czyx", "tzyx", "tczyx"]).flatmap(
        lambda axes: st.tuples(st.just(axes), st.tuples(*[st.sampled_from([1, 1, 2, 3, 4])] * len(axes)))
    ),
    st.sampled_from(["u1", "u2", "i2", "f4"]),
)
def test_a_thin_volume_comes_back_along_the_same_axes(name, layout, dtype):
    axes, shape = layout
    data = (np.arange(np.prod(shape)) % 251).astype("u2" if name == "store.zarr" else dtype).reshape(shape)
    (folder := Path(str(next(NUMBERS)))).mkdir()
    try:
        (voxkit.compress if name == "store.zarr" else voxkit.decompress)(voxkit.open(data, axes=axes), folder / name)
    except voxkit.VoxkitError as error:
        assert "cannot hold" in str(error) or "MRC" in str(error)
        assert axes not in ("yx", "zyx") or dtype == "u1"
        return
    with warnings.catch_warnings(action="ignore", category=voxkit.VoxkitWarning):
        volume = voxkit.open(folder / name, axes=axes if name == "a.npy" else None)
    with volume:
        sizes = [dict(zip(v, s, strict=True)) for v, s in ((volume.axes, volume.shape), (axes, shape))]
        assert [sizes[0].get(axis, 1) for axis in "tczyx"] == [sizes[1].get(axis, 1) for axis in "tczyx"]
        np.testing.assert_array_equal(np.ravel(volume), data.ravel())
    shutil.rmtree(folder)
