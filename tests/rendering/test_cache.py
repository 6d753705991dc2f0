import threading

import numpy as np
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import voxkit
from voxkit.rendering.cpu import caster

FAINT = [(0, 0, 0, 0, 0), (60, 1, 0.5, 0.2, 0.002), (255, 1, 1, 1, 0.02)]


def clouds(shape, seed=0):
    return (ndimage.zoom(np.random.default_rng(seed).random(np.array(shape) // 8), 8, order=1) * 255).astype(np.uint8)


@pytest.fixture(scope="module")
def large():
    return np.tile(clouds((64, 64, 64)), (4, 4, 4))


def compressed(data, path, **options):
    voxkit.compress(data, path, **options)
    return path


@pytest.mark.parametrize(
    ("position", "dtype", "look"),
    [
        ((-300, -200, -250), "u1", {}),
        ((600, 500, 400), "u2", {"mode": "maximum"}),
        ((140, 100, -500), "u1", {}),
        ((130, 120, 110), "u2", {"mode": "mean"}),
        ((-300, 500, 100), "u1", {"interpolation": "cubic"}),
        ((130, -400, 500), "u2", {"shading": True}),
    ],
)
def test_a_tenth_gives_the_same_picture_and_decodes_at_most_twice(large, position, dtype, look):
    data, camera = large.astype(dtype), voxkit.Camera(position, (128, 129, 127), fov=50)
    ample = voxkit.Renderer(data, transfer=FAINT, **look)
    tight = voxkit.Renderer(data, transfer=FAINT, memory=data.nbytes // 10, **look)
    expected, reads = ample.render(camera, (40, 40)), []
    source = tight._prepared.source
    source.read_many = lambda boxes, read=source.read_many: reads.extend(map(str, boxes)) or read(boxes)
    assert np.array_equal(tight.render(camera, (40, 40)), expected)
    assert len(reads) == tight.cache.misses
    assert np.unique(reads, return_counts=True)[1].max() <= 2
    assert tight.cache.evictions > 0 == ample.cache.evictions
    assert tight.cache.bytes <= data.nbytes // 10


@given(
    shape=st.tuples(*[st.sampled_from([1, 2, 31, 32, 33, 35, 65])] * 3),
    angles=st.tuples(st.integers(0, 7), st.integers(-2, 2)),
    mode=st.sampled_from(["composite", "maximum", "mean", "opacity", "isosurface"]),
    interpolation=st.sampled_from(["nearest", "linear", "cubic"]),
    orthographic=st.booleans(),
)
def test_one_slot_and_any_order_give_the_same_picture(large, shape, angles, mode, interpolation, orthographic):
    data = large[: shape[0], : shape[1], : shape[2]]
    look = {"transfer": [(120, 1, 0, 0, 0), (200, 1, 1, 1, 0.5)], "mode": mode, "interpolation": interpolation}
    ample = voxkit.Renderer(data, **look)
    camera = ample.camera(azimuth=45 * angles[0], elevation=45 * angles[1], orthographic=orthographic)
    *_, last = voxkit.Renderer(data, memory="100kB", **look).progressive(camera, (19, 14))
    assert np.array_equal(last, ample.render(camera, (19, 14)))


@pytest.mark.parametrize("cube", [8, 32])
def test_empty_cubes_of_a_store_are_not_decoded(tmp_path, cube):
    data = np.zeros((2, 1, 96, 96, 128), np.uint8)
    data[0, 0, 5:20, 5:20, 5:20] = data[1, 0, 64:80, 70:80, 100:110] = 200
    store, camera = compressed(data, tmp_path / "a.ome.zarr", cube=cube), voxkit.Camera((-400, 48, 64), (48, 48, 64))
    for time in (0, 1):
        renderer = voxkit.Renderer(store, transfer=FAINT, time=time)
        image = renderer.render(camera, (96, 96))
        assert image.any()
        assert np.array_equal(image, voxkit.Renderer(data[time], transfer=FAINT).render(camera, (96, 96)))
        assert renderer.cache.misses <= 8


def test_a_second_frame_and_a_new_look_only_hit(large):
    data = large[:64, :64, :96]
    renderer = voxkit.Renderer(data, transfer=[(300, 0, 0, 0, 0), (301, 1, 1, 1, 1)])
    camera = voxkit.Camera((-300, 32, 48), (32, 32, 48))
    assert not renderer.render(camera, (40, 40)).any()
    renderer.update(transfer=FAINT)
    assert np.array_equal(
        renderer.render(camera, (40, 40)), voxkit.Renderer(data, transfer=FAINT).render(camera, (40, 40))
    )
    assert (renderer.cache.hits, renderer.cache.misses, renderer.cache.evictions) == (12, 12, 0)


@pytest.mark.parametrize("memory", ["1GB", "400kB"])
def test_a_file_of_slices_and_its_store_look_alike(tmp_path, large, memory):
    data = large[:70, :100, :90]
    voxkit.decompress(data, tmp_path / "a.tif")
    sources = data, tmp_path / "a.tif", compressed(data, tmp_path / "a.ome.zarr")
    pictures = []
    for source in sources:
        with voxkit.open(source) as volume:
            pictures.append(voxkit.Renderer(volume, preset="confocal", memory=memory).render(size=(40, 40)))
    assert pictures[0].max() > 100
    assert all(np.array_equal(pictures[0], picture) for picture in pictures[1:])


def test_too_little_memory_is_refused(large):
    with pytest.raises(voxkit.UsageError, match="at least"):
        voxkit.Renderer(large, transfer=FAINT, memory="10kB").render(voxkit.Camera((-9, 0, 0), (0, 0, 0)))


@pytest.mark.parametrize(
    "options", [{"pyramid": True}, {"codec": "zstd", "pyramid": True}, {"codec": "dct", "psnr": 40}]
)
def test_small_pictures_use_a_coarser_level_and_say_so(tmp_path, run, options):
    data = clouds((16, 16, 24), 1).repeat(8, 0).repeat(8, 1).repeat(8, 2)
    store = compressed(data, tmp_path / "a.ome.zarr", **options)
    camera = voxkit.Camera((-900, -300, 400), (64, 64, 96), fov=14)
    coarse, fine = (voxkit.Renderer(store, transfer=FAINT, level=level) for level in (None, 0))
    assert abs(coarse.render(camera, (64, 64)) - fine.render(camera, (64, 64)).astype(float)).mean() < 1
    assert (coarse.level, fine.level) == (1, 0)
    assert coarse.cache.misses < fine.cache.misses / 4
    coarse.render(camera, (160, 160))
    assert coarse.level == 0
    assert "coarser level" in run("render", store, tmp_path / "a.png", "--size", "32x32").out


def test_the_pyramid_of_another_tool_serves_as_far_as_it_is_sound(tmp_path):
    data, group = clouds((64, 64, 72))[:63, :61], zarr.open_group(tmp_path / "a.zarr", mode="w", zarr_format=2)
    halved = data[:, :60].reshape(63, 30, 2, 36, 2).mean((2, 4)).round().astype(np.uint8)  # rounded down, z kept
    group["0"], group["1"] = data, halved
    group.attrs["multiscales"] = [{"axes": list("zyx"), "datasets": [{"path": name} for name in ("0", "1", "lost")]}]
    camera, store = voxkit.Camera((-300, -90, 120), (31, 30, 36), fov=14), tmp_path / "a.zarr"
    fine, coarse = (voxkit.Renderer(store, transfer=FAINT, opacity=3, level=n).render(camera, (32, 32)) for n in (0, 1))
    assert 0 < abs(fine - coarse.astype(float)).mean() < 1 < fine.mean() / 20
    with pytest.raises(voxkit.UsageError, match="levels 0 to 1"):
        voxkit.Renderer(store, transfer=FAINT, level=2).render(camera, (32, 32))


def test_progressive_pictures_cast_each_ray_once_and_grow_finer(large, monkeypatch):
    renderer, size, counts = voxkit.Renderer(large[:32, :32, :32], transfer=FAINT, opacity=8), (64, 48), []
    final, march = renderer.render(size=size).astype(float), caster.march_glow
    monkeypatch.setattr(caster, "march_glow", lambda *given: counts.append(16 * len(given[-1])) or march(*given))
    steps = [(image, sum(counts)) for image in renderer.progressive(size=size)]
    assert [rays for _, rays in steps] == [64 * 48 // 16, 64 * 48 // 4, 64 * 48]
    errors = [abs(image - final).mean() for image, _ in steps]
    assert 10 > errors[0] > errors[1] > errors[2] == 0
    assert np.array_equal(steps[0][0][::4, ::4], final[::4, ::4])


def test_a_cancelled_picture_leaves_the_renderer_sound(large, monkeypatch):
    renderer, cancel, march = (
        voxkit.Renderer(large[:64, :64, :64], transfer=FAINT),
        threading.Event(),
        caster.march_glow,
    )
    monkeypatch.setattr(caster, "march_glow", lambda *given: march(*given) or cancel.set())
    assert list(renderer.progressive(size=(40, 40), cancel=cancel)) == []
    expected = voxkit.Renderer(large[:64, :64, :64], transfer=FAINT).render(size=(40, 40))
    assert np.array_equal(renderer.render(size=(40, 40)), expected)


def test_bands_give_the_same_picture(large, monkeypatch):
    renderer = voxkit.Renderer(large[:40, :40, :40], transfer=FAINT, jitter=True)
    expected = renderer.render(size=(30, 41))
    monkeypatch.setattr(caster, "_MOST_STATE", 10_000)
    assert np.array_equal(renderer.render(size=(30, 41)), expected)
