import os
import shutil
import subprocess

import numpy as np
import pytest
from scipy import ndimage

import voxkit


@pytest.fixture(scope="session")
def xvfb():
    """The name of a display of our own."""
    if missing := [tool for tool in ("Xvfb", "xdotool") if not shutil.which(tool)]:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"a real window needs {' and '.join(missing)}")
    command = ["Xvfb", "-displayfd", "1", "-screen", "0", "640x480x24", "-nolisten", "tcp", "-noreset"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as server:
        try:
            number = server.stdout.readline().strip()
            assert number, "Xvfb did not start"
            yield f":{number}"
        finally:
            server.terminate()


@pytest.fixture
def screen(xvfb, monkeypatch, tmp_path):
    monkeypatch.setenv("DISPLAY", xvfb)
    monkeypatch.setenv("XDG_SESSION_TYPE", "x11")
    monkeypatch.delenv("WAYLAND_DISPLAY", raising=False)
    monkeypatch.chdir(tmp_path)
    return xvfb


@pytest.fixture(scope="session")
def blobs():
    """(t, c, z, y, x), of which more than half is empty."""
    field = ndimage.gaussian_filter(np.random.default_rng(5).normal(size=(2, 2, 18, 30, 36)), (0, 0, 1.5, 2, 2))
    return (field / field.std() * 1200 - 200).clip(0, 4000).astype(np.uint16)


@pytest.fixture(scope="session")
def stack(blobs, tmp_path_factory):
    path = tmp_path_factory.mktemp("preview") / "blobs.ome.tif"
    voxkit.decompress(voxkit.open(blobs, spacing=(2, 1, 1)), path)
    return path
