import json
from typing import Annotated, Any

from typer import Option

import voxkit
from voxkit.cli.archives import names_archive, print_summary, print_sums
from voxkit.cli.console import error_text
from voxkit.cli.flags import Keywords, with_flags
from voxkit.cli.options import Json, Src
from voxkit.cli.reading import open_volume
from voxkit.core.byte_sizes import format_bytes
from voxkit.core.errors import UsageError
from voxkit.core.network import without_secrets
from voxkit.formats.common.read_options import ReadKeywords

_PER_SLICE = {"positions": "uneven or tilted, each with its position", "slice_scaling": "each with its own scaling"}


@with_flags(reading=ReadKeywords)
def command(
    source: Src,
    *,
    as_json: Json = False,
    sha256: Annotated[bool, Option("--sha256", help="List an archive's files as `sha256sum -c` reads them.")] = False,
    reading: Keywords,
) -> None:
    """Show a volume's shape, spacing and size, or what an archive holds."""
    from voxkit.formats.common.selection import ChoiceError

    whole = not reading and names_archive(source)
    if sha256 and (as_json or not whole):
        raise UsageError(f"{without_secrets(source)}: --sha256 takes an archive, and no other flag")
    if whole:
        _show_archive(dict(voxkit.info(source)), as_json, sha256)
        return
    try:
        with open_volume(source, reading) as volume:
            facts: dict[str, Any] = dict(voxkit.info(volume))
    except ChoiceError as error:
        if "select" in reading:
            raise
        _list(without_secrets(source), list(error.choices), as_json)
        return
    if as_json:
        print(json.dumps(facts, indent=2))
        return
    print(facts["path"])
    for label, text in _lines(facts).items():
        if text:
            print(f"  {label:<10}{text}")


def _show_archive(facts: dict[str, Any], as_json: bool, sha256: bool) -> None:
    if as_json:
        print(json.dumps(facts, indent=2))
    elif sha256:
        print_sums(facts["files"])
    else:
        print_summary(facts)


def _list(path: str, choices: list[str], as_json: bool) -> None:
    if as_json:
        print(json.dumps({"path": path, "choices": choices}, indent=2))
        return
    print(f"{path} holds {len(choices)} volumes; pick one with --select, by number or name")
    for number, choice in enumerate(choices):
        print(f"  [{number}] {choice}")


def _loss(facts: dict[str, Any]) -> str:
    figures = error_text(facts["psnr"], facts["largest_error"], facts["error_estimated"]) if "psnr" in facts else ""
    if not facts.get("lossy_before"):
        return figures
    if "lossy" in facts.get("coding", {}):
        return f"{figures}; its source was lossy already"
    return "from an earlier coding" + f": {figures}" * bool(figures)


def _coding_lines(facts: dict[str, Any]) -> dict[str, Any]:
    coding = dict(facts.get("coding", {}))
    noise, progressive, _ = coding.pop("noise", ()), coding.pop("progressive", False), coding.pop("lossy", None)
    words = [
        f"{key} {','.join(map(str, value)) if isinstance(value, list) else value}" for key, value in coding.items()
    ]
    return {
        "coding": ", ".join(words + ["progressive"] * progressive),
        "lossy": _loss(facts),
        "noise": "; ".join(f"variance = {gain:g} × value {floor:+g}" for gain, floor in noise),
    }


def _lines(facts: dict[str, Any]) -> dict[str, Any]:
    def sizes(shape: list[int]) -> str:
        return " ".join(f"{axis}={size}" for axis, size in zip(facts["axes"], shape, strict=True))

    stored = f"{format_bytes(facts['stored_bytes'])}, {facts['bits_per_voxel']:.3g} bits per voxel"
    raw = format_bytes(facts["raw_bytes"])
    steps = (f"{axis}={step:.6g} {facts['units'].get(axis, '')}".strip() for axis, step in facts["spacing"].items())
    scaled = (facts["slope"], facts["intercept"]) != (1, 0)
    return {
        "shape": sizes(facts["shape"]),
        "dtype": facts["dtype"],
        "spacing": ", ".join(steps),
        "channels": "RGB" if facts["rgb"] else ", ".join(filter(None, (c["name"] for c in facts["channels"]))),
        "scaling": scaled and f"{facts['slope']:g} × stored value + {facts['intercept']:g}",
        "slices": "; ".join(text for key, text in _PER_SLICE.items() if facts[key]),
        "size": f"{stored if facts['stored_bytes'] else 'not known'} (raw voxels: {raw})",
        **_coding_lines(facts),
        "bricks": "brick" in facts and sizes(facts["brick"]),
        "pyramid": "; ".join(map(sizes, facts.get("levels", [])[1:])),
        "state": not facts.get("finished", True) and "unfinished: it is being written, or its writer was stopped",
        "unwritten": _regions(facts["axes"], facts.get("unwritten", [])),
    }


def _regions(axes: str, regions: list[list[list[int]]]) -> str:
    named = (
        ", ".join(f"{a} {start}:{stop}" for a, (start, stop) in zip(axes, box, strict=True)) for box in regions[:3]
    )
    return "; ".join(named) + f"; and {len(regions) - 3} more, which --json lists" * (len(regions) > 3)
