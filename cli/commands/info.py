import json
from typing import Annotated, Any

from typer import Option

from voxkit.cli.console import error_text
from voxkit.cli.groups import with_groups
from voxkit.cli.options import Src
from voxkit.cli.reading import Reading
from voxkit.core.byte_sizes import format_bytes

_PER_SLICE = {"positions": "uneven or tilted, each with its position", "slice_scaling": "each with its own scaling"}


@with_groups
def command(
    source: Src,
    as_json: Annotated[bool, Option("--json", help="Print JSON, for scripts.")] = False,
    *,
    reading: Reading,
) -> None:
    """Show a volume's shape, spacing and size."""
    from voxkit.api.info import describe
    from voxkit.formats.common.selection import ChoiceError

    try:
        with reading.open(source) as volume:
            facts = describe(volume)
    except ChoiceError as error:
        if reading.select is not None:
            raise
        _list(str(source), list(error.choices), as_json)
        return
    if as_json:
        print(json.dumps(facts, indent=2))
        return
    print(facts["path"])
    for label, text in _lines(facts).items():
        if text:
            print(f"  {label:<10}{text}")


def _list(path: str, choices: list[str], as_json: bool) -> None:
    if as_json:
        print(json.dumps({"path": path, "choices": choices}, indent=2))
        return
    print(f"{path} holds {len(choices)} volumes; pick one with --select, by number or name")
    for number, choice in enumerate(choices):
        print(f"  [{number}] {choice}")


def _coding_lines(facts: dict[str, Any]) -> dict[str, Any]:
    coding = dict(facts.get("coding", {}))
    noise, progressive, _ = coding.pop("noise", ()), coding.pop("progressive", False), coding.pop("lossy", None)
    words = [f"{key} {','.join(value) if isinstance(value, list) else value}" for key, value in coding.items()]
    return {
        "coding": ", ".join(words + ["progressive"] * progressive),
        "lossy": facts.get("lossy") and error_text(facts["psnr"], facts["largest_error"], facts["error_estimated"]),
        "noise": "; ".join(f"variance = {gain:g} × value {floor:+g}" for gain, floor in noise),
    }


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
        "slices": "; ".join(text for key, text in _PER_SLICE.items() if facts[key]),
        "size": f"{stored}, {facts['bits_per_voxel']:.3g} bits per voxel (raw voxels: {raw})",
        **_coding_lines(facts),
        "bricks": "brick" in facts and sizes(facts["brick"]),
        "pyramid": "; ".join(map(sizes, facts.get("levels", [])[1:])),
    }
