"""The headings of `--help`: commands by job, and options by purpose. What is not named here is listed first."""

from collections.abc import Iterable, Iterator
from typing import Any

_JOBS = {
    "Compress": "compress decompress compare wavelets",
    "Archive": "archive restore",
    "Check and open": "info verify serve",
    "Align and repair": "align clean",
    "Render": "render slices view",
}
_CODING, _PICTURES = {"compress", "compare"}, {"render", "slices", "view"}
# A heading, the commands that have it or None for all, and its options. The first that fits takes an option.
_PURPOSES: list[tuple[str, set[str] | None, str]] = [
    ("Lossy coding", _CODING, "bpv ratio psnr max_error noise_error camera"),
    ("For viewers", _CODING, "pyramid labels ome_version"),
    ("Matching", {"align"}, "model stiffness allow_flips guide along channel mask reference max_shift keep_trend"),
    ("The aligned stack", {"align"}, "frame whole_pixels labels normalize remove_background fill_gaps close_gaps fill"),
    ("Transforms", {"align"}, "shifts apply rescale report"),
    ("Movie", _PICTURES, "orbit play frames fps frame_format"),
    ("What is shown", _PICTURES, "channels time crop cut wedge cut_box overlay overlay_threshold labels outline"),
    ("Colour", _PICTURES, "preset transfer color colormap range background mode opacity threshold"),
    ("Colour", _PICTURES, "translucency smoothing normalize"),
    ("Light", _PICTURES, "shading lighting light light_fixed_to"),
    ("Camera", _PICTURES, "azimuth elevation zoom position target up fov orthographic"),
    ("Annotations", _PICTURES, "scale_bar title time_stamp legend names color_bar letters positions box"),
    ("Quality", _PICTURES, "interpolation step jitter supersample level"),
    ("Reading the source", None, "select axes spacing time_unit shape dtype pattern resample channels time region"),
    ("Running", None, "workers memory scheduler resume overwrite as_json quiet help"),
]


def _write(formatter: Any, rows: Iterable[tuple[str, tuple[str, str]]], order: Iterable[str]) -> None:
    sections: dict[str, list[tuple[str, str]]] = {heading: [] for heading in order}
    for heading, row in rows:
        sections[heading].append(row)
    for heading in filter(sections.get, sections):
        with formatter.section(heading):
            formatter.write_dl(sections[heading])


def write_options(command: Any, context: Any, formatter: Any) -> None:
    def headings(parameter: Any) -> Iterator[str]:
        if parameter.param_type_name == "argument":
            yield "Arguments"
        for heading, commands, names in _PURPOSES:
            if parameter.name in names.split() and (commands is None or command.name in commands):
                yield heading
        yield "Options"

    rows = (
        (next(headings(part)), row) for part in command.get_params(context) if (row := part.get_help_record(context))
    )
    _write(formatter, rows, ["Arguments", "Options", *(heading for heading, _, _ in _PURPOSES)])


def write_commands(summaries: dict[str, str], formatter: Any) -> None:
    jobs = {name: job for job, names in _JOBS.items() for name in names.split()}
    width = max(map(len, summaries))
    rows = ((jobs.get(name, "Get started"), (name.ljust(width), summaries[name])) for name in {**jobs, **summaries})
    _write(formatter, rows, ["Get started", *_JOBS])
