import csv

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from voxkit import VoxkitError
from voxkit.registration.shift_file import parse_shifts, read_shifts, write_shifts
from voxkit.registration.table import ShiftTable

PLAIN = "slice,file,dy,dx,angle,confidence,flagged\n0,é.png,1.5,-2.25,0,0.9,0\n1,b.png,-3,0.125,12.5,0.25,1\n"
EUROPEAN = PLAIN.replace(",", ";").replace(".", ",")


@pytest.mark.parametrize(
    "data",
    [
        PLAIN.encode("utf-8-sig"),
        PLAIN.replace("\n", "\r").encode("cp1252"),
        PLAIN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        PLAIN.encode("utf-16-le"),
        EUROPEAN.encode(),
        f"sep=;\nMy shifts\n\n{EUROPEAN};;;;;;\n".encode(),
        'Flagged, DX (px),Angle (°),dy,note,slice\nTRUE,"0,125","12,5",−3,"a, b",2\nFALSE,"-2,25",,"1,5E0",,1'.encode(),
    ],
)
def test_what_spreadsheets_save_reads_the_same(data):
    table = parse_shifts(data, 2, "s.csv")
    assert table.shifts.tolist() == [[1.5, -2.25], [-3, 0.125]]
    assert table.angles.tolist() == [0, 12.5]
    assert table.flagged.tolist() == [False, True]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no header"),
        ("1,2\n3,4\n", "no header"),
        (PLAIN + "2,c.png,0,0,0,1,0\n", "3 rows but the stack has 2"),
        (PLAIN.replace("1,b", "0,b"), "no row for slice 1"),
        (PLAIN.replace("-3", ""), "'' as dy in line 3"),
        (PLAIN.replace("-3", "nan"), "'nan' as dy"),
        (PLAIN.replace("-3", "1e99"), "'1e99' as dy"),
        (PLAIN.replace("1.5", "1,5"), "8 cells in line 2"),
        (PLAIN[:-16], "4 cells in line 3"),
        (PLAIN.replace("file", "dy"), "two columns named dy"),
        (PLAIN.replace("angle", "angle (rad)"), "in degrees"),
        (EUROPEAN.replace("1,5", "15.000"), "one decimal mark"),
    ],
)
def test_what_is_unclear_is_refused(text, cause):
    with pytest.raises(VoxkitError, match=r"^s\.csv ") as refusal:
        parse_shifts(text.encode(), 2, "s.csv")
    assert cause in str(refusal.value)


@given(st.integers(0, len(PLAIN)), st.integers(0, 5), st.binary(max_size=6))
def test_any_damage_gives_finite_moves_or_one_line(or_refused, start, length, junk):
    data = PLAIN.encode()
    with or_refused(VoxkitError, ran=5, refused=5) as messages:
        assert np.isfinite(parse_shifts(data[:start] + junk + data[start + length :], 2, "s.csv").shifts).all()
    assert all(len(message.splitlines()) == 1 for message in messages)


def test_names_stay_text_and_numbers_exact(tmp_path):
    table = ShiftTable(
        np.array([[1.2345, -0.0001], [0, 999.9999]]), np.array([0, -179.5]), np.ones(2), np.ones(2, bool)
    )
    write_shifts(tmp_path / "s.csv", table, ["=SUM(A1).png", 'a,"b"\n.png'])
    with (tmp_path / "s.csv").open(newline="") as file:
        assert [row["file"] for row in csv.DictReader(file)] == ["'=SUM(A1).png", 'a,"b"\n.png']
    assert all(map(np.array_equal, read_shifts(tmp_path / "s.csv", 2)[0], table))
