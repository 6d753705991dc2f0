import base64
import io
import re

import numpy as np
import pytest
from PIL import Image

import voxkit
from voxkit.core.geometry import box_shape
from voxkit.core.metadata import Channel, Metadata
from voxkit.core.source import ArraySource, Source
from voxkit.core.volume import Volume


def pictures(volume):
    found = re.findall(r'base64,([^"]+)"', volume._repr_html_())
    return [np.asarray(Image.open(io.BytesIO(base64.b64decode(text))), float) for text in found]


def test_the_three_middle_slices_have_their_true_shape():
    data = np.random.default_rng(0).integers(0, 2, (4, 16, 32), np.uint8)
    shown = pictures(voxkit.open(data, spacing=(2, 1, 1)))
    for picture, plane, rows in zip(shown, (data[2], data[:, 8], data[:, :, 16]), (8, 16, 16), strict=True):
        assert np.array_equal(picture[..., 0], np.kron(plane * 255, np.ones((rows, 8))))


def test_names_stay_text_and_channels_keep_their_colours():
    meta = Metadata(channels=(Channel("<script>alert(1)</script>", (1, 0, 0)), Channel('a&"b', (0, 0, 1))))
    data = np.zeros((2, 4, 4, 4))
    data[1, :, :2] = 5
    volume = Volume(ArraySource("<i>.tif", data, "czyx", meta))
    text = volume._repr_html_()
    assert "&lt;script&gt;alert(1)&lt;/script&gt;, a&amp;&quot;b" in text
    assert "<script" not in text
    assert "<i>" not in text
    assert pictures(volume)[0][[0, -1], 0].tolist() == [[0, 0, 255], [0, 0, 0]]


@pytest.mark.parametrize(
    ("data", "count"),
    [
        (np.ones((5, 6), bool), 1),
        (np.arange(4), 1),
        (np.zeros((0, 3, 3)), 0),
        (np.full((3, 3, 3), np.nan), 3),
        (np.array([np.inf, -1e308, 1e308, -2] * 2).reshape(2, 2, 2), 3),
        (np.full((2, 9, 2, 2, 2), -7, "i1"), 3),
    ],
)
def test_odd_volumes(data, count):
    assert len(pictures(voxkit.open(data))) == count


class Huge(Source):
    voxels_read, failure = 0, None

    def read(self, box):
        if self.failure:
            raise self.failure
        self.voxels_read += np.prod(np.maximum(box_shape(box), self.chunk_shape))
        return np.broadcast_to(np.uint8(1), box_shape(box))


@pytest.mark.parametrize("chunk_shape", [(1, 2000, 2000), (32, 32, 32)])
def test_a_huge_volume_is_read_in_part(chunk_shape):
    source = Huge("huge", (1, 1, 50000, 2000, 2000), "u1", "zyx", Metadata())
    source.chunk_shape = (1, 1, *chunk_shape)
    assert len(pictures(Volume(source))) == 3
    assert source.voxels_read < 3 * 2**26
    source.failure = voxkit.DamageError("a <cube> is damaged")
    assert "a &lt;cube&gt; is damaged" in Volume(source)._repr_html_()


def test_a_pyramid_is_used(tmp_path):
    data = np.zeros((4, 8, 600), np.uint8)
    data[..., 300:] = 9
    voxkit.compress(data, tmp_path / "wide.ome.zarr", effort="fast", pyramid=True)
    with voxkit.open(tmp_path / "wide.ome.zarr") as volume:
        volume._source.read = None
        assert pictures(volume)[0][0, [0, 126, 129, -1], 0].tolist() == [0, 0, 255, 255]
