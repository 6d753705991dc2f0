"""The papers' slice coders. Their modules are imported only when used."""

from voxkit.codecs.interface import Entry

CLASSIC = {
    "ezw": Entry("voxkit.codecs.classic.ezw", 16, slices=1, embedded=True, variants=("two-ten", "plain")),
    "rohr": Entry("voxkit.codecs.classic.rohr", 17, slices=1, embedded=True),
    "dwt-dct": Entry("voxkit.codecs.classic.dwt_dct", 18, slices=1, lossless=False, variants=("drop-finest",)),
    "fractal": Entry("voxkit.codecs.classic.fractal", 19, slices=1, lossless=False),
    "fractal-dct": Entry("voxkit.codecs.classic.fractal_dct", 20, slices=1, lossless=False),
    "wfa": Entry(
        "voxkit.codecs.classic.wfa",
        21,
        slices=8,
        embedded=True,
        lossless=False,
        variants=("cosine", "wavelet", "still", "sharp"),
    ),
}
ZOOMING = ("fractal", "fractal-dct", "wfa")  # their pictures are defined at any resolution
