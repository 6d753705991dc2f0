"""`voxkit.encode`."""

from collections.abc import Sequence
from typing import Any

from voxkit.api.open import opened
from voxkit.codecs.registry import make_options
from voxkit.compression.pipeline import write_store
from voxkit.runtime.resources import unbounded, using
from voxkit.store.blob import BlobSink


def encode(
    array: Any,
    *,
    codec: str = "auto",
    effort: str = "default",
    cube: int = 32,
    bpv: float | None = None,
    ratio: float | None = None,
    psnr: float | None = None,
    max_error: float | None = None,
    noise_error: float | None = None,
    variant: str | Sequence[str] | None = None,
    color: str = "auto",
    workers: int | None = None,
) -> bytes:
    """Compress an array into bytes that keep its shape and dtype. The options are those of `compress`."""
    amounts = {"bpv": bpv, "ratio": ratio, "psnr": psnr, "max_error": max_error, "noise_error": noise_error}
    options, sink = make_options(codec, effort, cube, variant=variant, color=color, **amounts), BlobSink()
    with using(unbounded(workers)), opened(array) as volume:
        write_store(volume, sink, options)
    return sink.data
