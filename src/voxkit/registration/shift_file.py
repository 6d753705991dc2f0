"""The CSV of shifts: writing it, and reading it back in whatever form a spreadsheet has left it."""

import codecs
import csv
import io
import itertools
import math
import re
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from voxkit.core.errors import VoxkitError, option, template_of
from voxkit.core.text_files import read_small
from voxkit.registration.field_file import field_path, read_fields
from voxkit.registration.table import DECIMALS, SHAPE_DECIMALS, ShiftTable

_SHAPE = {"myy": (0, 0), "myx": (0, 1), "mxy": (1, 0), "mxx": (1, 1), "mpy": (2, 0), "mpx": (2, 1)}
_NUMBERS = ("dz", "dy", "dx", "angle", *_SHAPE)
_COLUMNS = ("slice", "file", *_NUMBERS, "field", "confidence", "flagged")
_LEAST_SCALE = 1e-3
_DELIMITERS = ",;\t|"
_MARKS = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32"}
_MARKS |= {codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}
_NUMBER = re.compile(r"[+-]?([0-9]+([.,][0-9]*)?|[.,][0-9]+)(e[+-]?[0-9]+)?")
_LARGEST = 1e6  # pixels or degrees
_SPARE_BYTES, _ROW_BYTES = 1 << 20, 4096  # the most that a file may have, and more for each slice
_NO = {"", "0", "no", "n", "false", "falsch", "faux", "falso", "onwaar"}


class _BadFileError(Exception):
    """The cause and the way out, to follow the file's name."""


def _as_text(name: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    return "'" + name if name.lstrip().startswith(("=", "+", "-", "@")) else name


def write_shifts(path: Path, table: ShiftTable, files: Sequence[str]) -> None:
    """Only the columns that the table needs. Its fields are only named, as lying at `field_path`."""

    def numbers(values: np.ndarray, decimals: int = DECIMALS) -> list[str]:
        return ["" if math.isnan(value) else f"{value:.{decimals}f}" for value in values]

    columns: dict[str, Sequence[object]] = {"slice": range(len(files)), "file": list(map(_as_text, files))}
    if table.dz is not None:
        columns["dz"] = numbers(table.dz)
    columns |= {"dy": numbers(table.shifts[:, 0]), "dx": numbers(table.shifts[:, 1]), "angle": numbers(table.angles)}
    if table.shapes is not None:
        columns |= {label: numbers(table.shapes[:, *place], SHAPE_DECIMALS) for label, place in _SHAPE.items()}
    if table.fields is not None:
        columns["field"] = [_as_text(field_path(path).name)] * len(files)
    columns |= {"confidence": numbers(table.confidence), "flagged": table.flagged.astype(int).tolist()}
    with path.open("w", encoding="utf-8", errors="replace", newline="") as file:
        csv.writer(file).writerows([list(columns), *zip(*columns.values(), strict=True)])


def read_shifts(
    path: Path, count: int, frame: tuple[int, int] = (1, 1), rescale: float = 1.0
) -> tuple[ShiftTable, tuple[Path, ...]]:
    """For `count` slices that are `rescale` times as large as those it was found on. Also the other files it names."""
    if (data := read_small(path, _SPARE_BYTES + _ROW_BYTES * count)) is None:
        raise VoxkitError(
            f"{path} is too large for the shifts of {count} slices; give the CSV that {option('shifts')} writes"
        )
    table, names = _parsed(data, count, str(path))
    beside = tuple(path.parent / name for name in set(names) if name)
    if beside:
        fields = read_fields(beside[0], count, frame, rescale)
        table = table._replace(fields=fields * np.array(list(map(bool, names)))[:, None, None, None])
    return table if rescale == 1 else table.rescaled(rescale), beside


def parse_shifts(data: bytes, count: int, name: str) -> ShiftTable:
    """Without their fields. Whatever `data` holds, the only error is a `VoxkitError` that starts with `name`."""
    return _parsed(data, count, name)[0]


def _parsed(data: bytes, count: int, name: str) -> tuple[ShiftTable, list[str]]:
    try:
        return _parse(_decode(data), count)
    except _BadFileError as error:
        raise VoxkitError(f"{name} {template_of(error)}") from None


def _decode(data: bytes) -> str:
    """Only names of files can hold anything but ASCII, so a legacy code page cannot change a number."""
    encoding = next((encoding for mark, encoding in _MARKS.items() if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    return data.decode(encoding, "replace").replace("\ufeff", "").rstrip("\x1a\0")


def _plain(cell: str) -> str:
    return unicodedata.normalize("NFKC", cell).replace("−", "-").strip().strip("\"'").strip().lower()


def _label(cell: str) -> str:
    return re.sub(r"[(\[](px|pixels?|°|deg|degrees)[)\]]$", "", _plain(cell)).rstrip()


def _rows(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """The line number and cells of each row that holds something."""
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            if any(map(_plain, cells)):
                yield reader.line_num, cells
    except csv.Error as error:
        raise _BadFileError(f"is not CSV at line {reader.line_num} ({error}); save it as CSV") from None


def _records(text: str) -> Iterator[tuple[int, dict[str, str]]]:
    """The line number and the known columns of each row below the header, which may have a title above it."""
    for delimiter in _DELIMITERS:
        rows = _rows(text, delimiter)
        labelled = ([_label(cell) for cell in cells] for _, cells in itertools.islice(rows, 20))
        if header := next((labels for labels in labelled if {"dy", "dx"} <= set(labels)), None):
            break
    else:
        raise _BadFileError(
            f"has no header with the columns dy and dx; give a CSV file like the one {option('shifts')} writes"
        )
    if twice := [label for label in _COLUMNS if header.count(label) > 1]:
        raise _BadFileError(f"has two columns named {twice[0]}; remove or rename one")
    if near := [label for label in header if label not in _COLUMNS and re.match(r"angle|rotation|slice", label)]:
        raise _BadFileError(f"has a column {near[0][:40]!r}; name it slice or angle (in degrees), or something else")
    width = max(index for index, label in enumerate(header) if label) + 1
    needed = max(index for index, label in enumerate(header) if label in ("slice", *_NUMBERS)) + 1
    for line, cells in rows:
        if cells[0].lstrip().startswith("#") and header[0] != "file":
            continue
        if len(cells) < needed or any(map(_plain, cells[width:])):
            raise _BadFileError(
                f"has {len(cells)} cells in line {line} but {width} in its header; "
                "fill the row, or quote cells that hold the separator"
            )
        known = {label: cell for label, cell in zip(header, cells, strict=False) if label in _COLUMNS}
        yield line, {label: cell.strip() if label == "field" else _plain(cell) for label, cell in known.items()}


def _number(text: str) -> float:
    """With a decimal point or comma. NaN if it is anything else."""
    return float(text.replace(",", ".")) if _NUMBER.fullmatch(text) else math.nan


def _required(record: dict[str, str], column: str, line: int) -> float:
    if not abs(value := _number(record[column])) <= _LARGEST:
        raise _BadFileError(
            f"has {record[column][:40]!r} as {column} in line {line}; give a number below a million, such as -1.25"
        )
    return value


def _parse(text: str, count: int) -> tuple[ShiftTable, list[str]]:
    """Also the name of the file that holds each slice's field, or ""."""
    records = list(_records(text))
    if len(records) != count:
        raise _BadFileError(f"has {len(records)} rows but the stack has {count} slices; give one row for each slice")
    _require_one_decimal_mark(records)
    table = ShiftTable(np.zeros((count, 2)), np.zeros(count), np.zeros(count), np.zeros(count, bool))
    dz, shapes, names = np.zeros(count), np.tile(np.eye(3), (count, 1, 1)), [""] * count
    for number, (line, record) in zip(_slice_numbers(records), records, strict=True):
        table.shifts[number] = _required(record, "dy", line), _required(record, "dx", line)
        table.angles[number] = _required(record, "angle", line) if record.get("angle") else 0
        confidence = _number(record.get("confidence", ""))
        table.confidence[number] = confidence if 0 <= confidence <= 1 else math.nan
        flag = record.get("flagged", "")
        table.flagged[number] = flag not in _NO and _number(flag) != 0
        dz[number] = _required(record, "dz", line) if record.get("dz") else 0
        shapes[number], names[number] = _shape(record, line), _field_name(record, line)
    if len(set(names) - {""}) > 1:
        raise _BadFileError("names several files in its column field; give the same in each row, or none")
    return table._replace(dz=dz if dz.any() else None, shapes=shapes if (shapes != np.eye(3)).any() else None), names


def _shape(record: dict[str, str], line: int) -> np.ndarray:
    matrix = np.eye(3)
    for label, place in _SHAPE.items():
        if record.get(label):
            matrix[place] = _required(record, label, line)
    if np.linalg.svd(matrix[:2, :2], compute_uv=False).min() < _LEAST_SCALE:
        raise _BadFileError(f"flattens the slice in line {line}; myy, myx, mxy and mxx are 1, 0, 0 and 1 for no change")
    return matrix


def _field_name(record: dict[str, str], line: int) -> str:
    """Other text is the user's own, as it was before there were fields."""
    name = re.sub(r"^'(?=\s*[-=+@])", "", record.get("field", ""))
    if not name.lower().endswith(".npz"):
        return ""
    if re.search(r"[/\\\x00-\x1f]", name) or len(name.encode()) > 255:
        raise _BadFileError(f"has {name[:40]!r} as field in line {line}; give the name of a file that lies beside it")
    return name


def _require_one_decimal_mark(records: list[tuple[int, dict[str, str]]]) -> None:
    """Where both occur, one of them groups thousands: the sign of a spreadsheet that has misread the file."""
    cells = [(line, record.get(column, "")) for line, record in records for column in _NUMBERS]
    commas, points = (
        [(line, cell) for line, cell in cells if mark in cell and _NUMBER.fullmatch(cell)] for mark in ",."
    )
    if commas and points:
        raise _BadFileError(
            f"has {commas[0][1][:40]} in line {commas[0][0]} and {points[0][1][:40]} in line {points[0][0]}; "
            "use one decimal mark throughout, and none for thousands"
        )


def _slice_numbers(records: list[tuple[int, dict[str, str]]]) -> list[int]:
    """Rows may be sorted any way, and slices counted from 0 or from 1."""
    numbers = [
        _required(record, "slice", line) if "slice" in record else row for row, (line, record) in enumerate(records)
    ]
    first = int(min(numbers, default=0) == 1)
    if missing := set(range(first, first + len(numbers))).difference(numbers):
        raise _BadFileError(f"has no row for slice {min(missing)}; give each slice once, counted from 0")
    return [int(number) - first for number in numbers]
