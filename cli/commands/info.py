import json
from typing import Annotated, Any

from typer import Option

from voxkit.cli.options import Src
from voxkit.cli.reading import Reading, with_reading
from voxkit.sizes import format_bytes


@with_reading
def command(
    source: Src,
    as_json: Annotated[bool, Option("--json", help="Print JSON, for scripts.")] = False,
    *,
    reading: Reading,
) -> None:
    """Show a volume's shape, spacing and size."""
    from voxkit.jobs.checking import describe

    with reading.open(source) as volume:
        facts = describe(volume)
    if as_json:
        print(json.dumps(facts, indent=2))
        return
    print(facts["path"])
    for label, text in _lines(facts).items():
        if text:
            print(f"  {label:<10}{text}")


def _lines(facts: dict[str, Any]) -> dict[str, Any]:
    def sizes(shape: list[int]) -> str:
        return " ".join(f"{axis}={size}" for axis, size in zip(facts["axes"], shape, strict=True))

    stored, raw = format_bytes(facts["stored_bytes"]), format_bytes(facts["raw_bytes"])
    steps = (f"{axis}={step:.6g} {facts['units'].get(axis, '')}".strip() for axis, step in facts["spacing"].items())
    scaled = (facts["slope"], facts["intercept"]) != (1, 0)
    return {
        "shape": sizes(facts["shape"]),
        "dtype": facts["dtype"],
        "spacing": ", ".join(steps),
        "channels": "RGB" if facts["rgb"] else ", ".join(filter(None, (c["name"] for c in facts["channels"]))),
        "scaling": scaled and f"{facts['slope']:g} × stored value + {facts['intercept']:g}",
        "size": f"{stored}, {facts['bits_per_voxel']:.3g} bits per voxel (raw voxels: {raw})",
        "coding": ", ".join(f"{key} {value}" for key, value in facts.get("coding", {}).items()),
        "bricks": "brick" in facts and sizes(facts["brick"]),
        "pyramid": "; ".join(map(sizes, facts.get("levels", [])[1:])),
    }
