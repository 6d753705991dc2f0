import doctest
import inspect
import os
import pickle
import re
import subprocess
import sys
import typing
from pathlib import Path

import numpy as np
import pytest
import zarr
from PIL import Image

import voxkit
from voxkit.codecs.registry import CODECS, CodecName
from voxkit.core.options import declarations
from voxkit.plugins.zarr import VoxkitCodec

MADE_BY_USERS = [voxkit.Renderer, voxkit.Camera, voxkit.Look, voxkit.Scene, VoxkitCodec]
FUNCTIONS = [
    thing
    for module in (voxkit, voxkit.filters, voxkit.datasets)
    for name in module.__all__
    if inspect.isfunction(thing := getattr(module, name))
] + [getattr(voxkit.Renderer, name) for name in ("update", "camera", "render", "progressive")]
each_public = pytest.mark.parametrize("thing", FUNCTIONS + MADE_BY_USERS, ids=lambda thing: thing.__qualname__)


@each_public
def test_docstrings_name_every_parameter_and_the_result(thing):
    text, signature = inspect.getdoc(thing), inspect.signature(thing)
    section = re.search(r"^Parameters\n-+\n(.*?)\n\n", text, re.MULTILINE | re.DOTALL)[1]
    named = {name for line in re.findall(r"^[\w, ]+(?= :)", section, re.MULTILINE) for name in line.split(", ")}
    assert named == {p.name for p in signature.parameters.values() if p.name != "self" and p.kind is not p.VAR_KEYWORD}
    assert inspect.isclass(thing) or signature.return_annotation is None or "\nReturns\n-------\n" in text


@pytest.mark.parametrize("thing", [*FUNCTIONS, *MADE_BY_USERS, voxkit.Volume], ids=lambda thing: thing.__qualname__)
def test_examples_run(thing, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    test = doctest.DocTestParser().get_doctest(thing.__doc__, {"voxkit": voxkit, "np": np}, thing.__name__, None, 0)
    failed, attempted = doctest.DocTestRunner().run(test)
    assert attempted and not failed


@each_public
def test_no_parameter_is_untyped(thing):
    for name, parameter in inspect.signature(thing).parameters.items():
        assert name == "self" or parameter.annotation not in (typing.Any, parameter.empty), name
        assert parameter.kind is not parameter.VAR_KEYWORD or typing.get_origin(parameter.annotation) is typing.Unpack


def test_mypy_catches_a_wrong_option(tmp_path):
    pytest.importorskip("mypy")
    good = [
        'voxkit.render("a.tif", "a.png", mode="maximum", size=200, color=["red", (0, 1, 0)], azimuth=3, orbit=4)',
        'voxkit.Renderer(voxkit.open("a.tif"), **voxkit.Look(cut=((0, 0, 9), "x")).options()).camera(up="z")',
        'voxkit.compress(numpy.zeros(3), "a.h5", codec="zstd", cube=16)',
        'voxkit.Scene(look=voxkit.Look(), keyframes=[{"frame": 0, "camera": {"zoom": 2}}])',
    ]
    bad = [
        'voxkit.render("a.tif", "a.png", mode="maxmum")',
        'voxkit.render("a.tif", "a.png", colour="red")',
        'voxkit.Renderer("a.tif", mode="maxmum")',
        'voxkit.Renderer("a.tif").update(interpolation="cubix")',
        'voxkit.Look(preset="mrt")',
        'voxkit.compress("a.tif", "a.h5", effort="most")',
        'voxkit.encode(numpy.zeros(3), codec="zstd")',
        'voxkit.align("a.tif", frame="cut")',
    ]
    (tmp_path / "use.py").write_text("\n".join(["import numpy, voxkit", *good, *bad]))
    settings = ["--follow-imports=silent", "--ignore-missing-imports", "--config-file=", "use.py"]
    environment = os.environ | {"MYPYPATH": str(Path(__file__).parents[2] / "src")}
    done = subprocess.run(
        [sys.executable, "-m", "mypy", *settings], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    lines = {int(line) for line in re.findall(r"^use.py:(\d+): error", done.stdout, re.MULTILINE)}
    assert lines == set(range(2 + len(good), 2 + len(good) + len(bad))), done.stdout


def test_an_option_has_one_default_wherever_it_is_taken():
    defaults = {}
    for thing in [*FUNCTIONS, VoxkitCodec]:
        for declaration in declarations(thing).values():
            assert defaults.setdefault(declaration.option, declaration.default) == declaration.default, declaration.name
    assert len(defaults) > 60


def test_the_type_of_codec_lists_those_that_are_offered():
    assert set(typing.get_args(CodecName)) == {name for name, c in CODECS.items() if c.summary and not c.portable}


def test_an_error_names_a_keyword_in_python_and_a_flag_in_the_shell(tmp_path, run):
    np.save(source := tmp_path / "a.npy", np.zeros((4, 4), np.uint8))
    with pytest.raises(voxkit.UsageError, match=r"^max_error cannot be -1") as caught:
        voxkit.compress(source, tmp_path / "a.h5", max_error=-1)
    assert caught.value.options == pickle.loads(pickle.dumps(caught.value)).options == ("max_error",)
    assert run("compress", source, tmp_path / "a.h5", "--max-error=-1").err.startswith("Error: --max-error cannot be")
    (taken := tmp_path / "b.tif").write_bytes(b"mine")
    with pytest.raises(voxkit.VoxkitError, match="pass overwrite=True to"):
        voxkit.decompress(source, taken)
    assert "pass --overwrite to" in run("decompress", source, taken).err


def test_a_volume_tells_its_size_and_chunks(tmp_path):
    data = np.zeros((40, 50, 60), np.uint16)
    voxkit.decompress(data, tmp_path / "slices")
    zarr.create_array(tmp_path / "a.zarr", data=data, chunks=(8, 10, 20), dimension_names=list("zyx"))
    for source, chunks in [(data, data.shape), (tmp_path / "slices", (1, 50, 60)), (tmp_path / "a.zarr", (8, 10, 20))]:
        with voxkit.open(source) as volume:
            assert (volume.size, volume.nbytes, volume.chunks) == (data.size, data.nbytes, chunks)


def test_a_scene_object_renders_as_its_file(tmp_path):
    cells, look = voxkit.datasets.cells((12, 24, 24)), voxkit.Look(mode="maximum", background="navy")
    (file := tmp_path / "a.toml").write_text(
        'size = 20\ncamera.zoom = 2\n[look]\nmode = "maximum"\nbackground = "navy"'
    )
    voxkit.render(cells, tmp_path / "a.png", scene=file)
    voxkit.render(cells, tmp_path / "b.png", scene=voxkit.Scene(look=look, camera={"zoom": 2}, size=20))
    assert (tmp_path / "a.png").read_bytes() == (tmp_path / "b.png").read_bytes()
    renderer = voxkit.Renderer(cells, **look.options())
    assert np.array_equal(renderer.render(renderer.camera(zoom=2, size=20), 20), Image.open(tmp_path / "b.png"))
