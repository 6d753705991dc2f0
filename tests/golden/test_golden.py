"""Stores that released versions wrote must open for ever. Never change or regenerate one.

To pin a new codec, add it to `STORES` and run this file as a script: it writes only the stores that are missing.
"""

import hashlib
import json
from pathlib import Path

import numpy as np
import pytest
from samples import assert_same, blobs, noise

import voxkit
from voxkit.api.open import opened
from voxkit.codecs.registry import CODECS

FOLDER = Path(__file__).parent / "v1"
DIGESTS = FOLDER / "decoded.json"  # of what each lossy store decodes to

STACK = blobs((2, 10, 35, 37), "i2")
COLOUR = blobs((3, 2, 40, 45), "u1", top=250)
FLOATS = (blobs((9, 12, 13)) * 0.37 + noise((9, 12, 13))).astype("f4")
FLOATS[1, 2, 3:6] = np.nan, -np.inf, -0.0
# Large enough for a network, and regular enough to stay small.
RAMPS = (np.indices((2, 32, 120, 120)) ** 2 * np.reshape([9, 3, 2, 1], (4, 1, 1, 1, 1)) // 160).sum(axis=0).astype("u2")
RAMPS += noise(RAMPS.shape) < 0.01
DIM = (STACK // 40 * (np.arange(37) > 9)).astype("u2")  # with a mask, and flat enough for blocks to have offsets

STORES = {
    "predict.ome.zarr": (STACK, {"codec": "predict", "cube": 16, "pyramid": True}),
    "predict.h5": (STACK, {"codec": "predict"}),
    "network.ome.zarr": (RAMPS, {"codec": "predict", "effort": "max"}),
    "rice.ome.zarr": (STACK, {"effort": "fast"}),
    "bwt.ome.zarr": (STACK, {"codec": "bwt"}),
    "binned.ome.zarr": (FLOATS, {"cube": 8}),
    "reversible.ome.zarr": (COLOUR, {"codec": "wavelet"}),
    "wavelet.ome.zarr": (STACK, {"codec": "wavelet", "bpv": 1.5}),
    "taps.ome.zarr": (STACK, {"codec": "wavelet", "variant": "3:6:2:-1", "bpv": 1.5}),
    "bounded.ome.zarr": (FLOATS, {"codec": "wavelet", "max_error": 2}),
    "dct.ome.zarr": (STACK, {"codec": "dct", "bpv": 1.5}),
    "klt.ome.zarr": (COLOUR, {"codec": "dct", "variant": "klt", "color": "yuv", "bpv": 3}),
    "mixed.h5": (STACK, {"psnr": 30}),
    "quantized.ome.zarr": (DIM, {"noise_error": 2}),
    "quantized.h5": (FLOATS, {"codec": "predict", "max_error": 2}),
    "corrected.ome.zarr": (DIM, {"codec": "wavelet", "max_error": 20}),
    "filtered.ome.zarr": (STACK, {"effort": "max", "bpv": 1}),
    "subband.ome.zarr": (STACK, {"bpv": 1.5}),
    "subband.h5": (FLOATS, {"cube": 8, "psnr": 60}),
    "filtered-subband.ome.zarr": (STACK, {"effort": "max", "bpv": 1.5}),
    "trellis.ome.zarr": (COLOUR, {"effort": "max", "bpv": 3}),
    **{f"{name}.ome.zarr": (COLOUR, {"codec": name, "bpv": 3}) for name, entry in CODECS.items() if entry.slices},
}


def digest(voxels):
    return hashlib.sha256(voxels.astype(voxels.dtype.newbyteorder("<")).tobytes()).hexdigest()


def is_lossy(options):
    return bool({"bpv", "psnr", "max_error", "noise_error"} & set(options))


@pytest.mark.parametrize("name", STORES)
def test_a_golden_store_opens(name):
    original, options = STORES[name]
    with voxkit.open(FOLDER / name) as volume:
        voxels = np.asarray(volume)
        assert volume.spacing == {"z": 2, "y": 0.5, "x": 0.25}
    if is_lossy(options):
        assert digest(voxels) == json.loads(DIGESTS.read_text())[name]
        finite = np.isfinite(original)
        assert np.corrcoef(voxels[finite], original[finite])[0, 1] > 0.9
    else:
        assert_same(voxels, original)


def test_a_golden_byte_string_decodes():
    assert_same(voxkit.decode((FOLDER / "predict.vxk").read_bytes()), COLOUR)


def test_every_codec_has_a_golden_store():
    used = set()
    for name in STORES:
        with opened(FOLDER / name) as store:
            used.add(store.bricks.open((0,) * 5).codec.name)
    assert used == {name for name, entry in CODECS.items() if entry.number is not None}


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    digests = json.loads(DIGESTS.read_text()) if DIGESTS.exists() else {}
    for name, (original, options) in STORES.items():
        if not (FOLDER / name).exists():
            voxkit.compress(voxkit.open(original, spacing=(2, 0.5, 0.25)), FOLDER / name, **options)
            if is_lossy(options):
                digests[name] = digest(np.asarray(voxkit.open(FOLDER / name)))
    DIGESTS.write_text(json.dumps(digests, indent=1) + "\n")
    if not (FOLDER / "predict.vxk").exists():
        (FOLDER / "predict.vxk").write_bytes(voxkit.encode(COLOUR))
