"""Files as people save them give the clean file's numbers, or an error that names the place."""

import gzip
import json
import pickle
from datetime import date

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from openpyxl import Workbook

from torchkoh.data import limits
from torchkoh.data.reading import read_file, read_table
from torchkoh.errors import CalibrationWarning, InputError

ROWS = [[1, 0.5], [2, np.nan], [3, -1500.25]]
CLEAN = "h,t\n1,0.5\n2,NA\n3,-1500.25\n"
SPACED = CLEAN.replace(",", " ")
BODY = CLEAN[4:]
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=150)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("files") / "drops"


def read(path, content=None, **options):
    if content is not None:
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_file(path, **options).named(["h", "t"]).numbers(["h", "t"], gaps=True)


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        f"h (µm),T [°C]\n{BODY}".encode("cp1252"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", ",\r\n"),
        CLEAN.replace(",", ",\t"),
        CLEAN.replace("-", "−").replace(",", ",\u00a0"),
        "h,t\n" + BODY.replace("\n", ",\n"),
        BODY,
        BODY.replace("\n", ",\n"),
        f"Drops from the tower\n{BODY}",
        f"Drops, March\nOperator,Ann\nTemperature,20\n\nh,t\nm,s\n---,---\n,\n{BODY}",
        f"h,t\nfurlongs,fortnights\n{BODY}",
        f"Drop test\n{SPACED}",
        f"# drops\n# h t\n# (m) (s)\n{SPACED[4:]}",
        f"h (m) t (s)\n{SPACED[4:]}",
        f"h,t\n1,0.5 # windy\n#9,9\nh,t\n{BODY[6:]}",
        "sep=;\nh;t\n1;0,5\n2;\n3;-1.500,25\n",
        "h t\n1,0 0,5\n2,0 NaN\n3,0 -1500,25\n",
        "h;t\n1;0,5\n2;failed\n3;-1\u202f500,25\n",
        'h,t\n1,0.5\n2,\n3,"-1,500.25"\n',
        "t\th\n0.5\t1\n\t2\n-1500.25\t3\n",
        "h\tt\n1\t\t0.5\n2\tNA\n3\t-1500.25\n",
        "h t\n1.0D+00 5.0d-1\n0.2+001 NaN\n3. -1.50025E3\n",
        ",h,t\n0,1,0.5\n1,2,\n2,3,-1500.25\n",
        ",0,1\n0,1,0.5\n1,2,\n2,3,-1500.25\n",
        '"h" "t"\n"1" 1 0.5\n"2" 2 NA\n"3" 3 -1500.25\n',
        'h,t,note\n1,0.5,"two\nlines, 5"" wide"\n2,\n3,-1500.25,ok\n',
        'h,t,note\n1,0.5,"open\n2,,\n3,-1500.25,5"\n',
        "| h | t |\n|---|---|\n| 1 | 0.5 |\n| 2 | |\n| 3 | -1500.25 |\n",
        "h,t,400\n1,0.5,1\n2,,1\n3,-1500.25,1\n",
        '{"N": 3, "h": [1, 2, 3], "t": [0.5, null, -1500.25]}',
        '{"h": 1, "t": 0.5}\n{"h": 2}\n{"t": -1500.25, "h": 3}\n',
        json.dumps(ROWS),
        *(
            pd.DataFrame(ROWS, columns=["h", "t"]).to_json(orient=orient)
            for orient in ("records", "columns", "split", "index")
        ),
    ],
)
def test_ordinary_files(path, content):
    assert_array_equal(read(path, content), ROWS)


@pytest.mark.parametrize(
    "content", [f"{CLEAN}Total,-1499.75\n", f"{CLEAN}\nMeasured by Ann\n", f"{SPACED}End of 3 rows"]
)
def test_footers_are_left_out_aloud(path, content):
    with pytest.warns(CalibrationWarning, match="left out a footer"):
        assert_array_equal(read(path, content), ROWS)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("h t\n1 2\n  3\n4 5\n", "line 3: 1 cells"),
        ("h,t\n1.O,2\n3,4\n", "line 2: 'h' is '1.O'"),
        ("h,t\n1.O,2.O\n3,4\n", "line 2: 'h' is '1.O'"),
        ("1,O.5\n3,4\n5,6\n", "line 1: 't' is 'O.5'"),
        ("id,h,t\na,1.O,NA\nb,3,4\nc,5,6\n", "line 2: 'h' is '1.O'"),
        ("h,t\n1,2\noops,4\n", "line 3: 'h' is 'oops'"),
        ("h,t\n1,2\nSecond day\n3,4\n", "line 3: 1 cells"),
        ("h,t\n1,0,5\n2,0,7\n", "line 1: .* 2 name"),
        ("h\tt\n1\t1,234\n2\t5\n", "line 2: .*thousands"),
        ("h;t\n1;0,5\n2;1.234\n", "line 3: .*thousands"),
        ("id,h,t\na,1,2\nb,3,4\nmean,2,3\n", "line 4: .*summary"),
        ("id,h,t\na,1,2\n#2,3,4\n", "line 3: .*row or a comment"),
        ("0,1,2\n0.5,0.6,0.7\n", "line 1: .*label"),
        ("h (m),h (ft),t\n1,2,3\n", "2 columns that could be 'h'"),
        ('{"h": [1],\n"t": [2,]}', "line 2: not valid JSON"),
        ('{"h": [1], "h": [2]}', "twice"),
        (gzip.compress(CLEAN.encode(), mtime=0), "compressed"),
        (pickle.dumps(ROWS), "pickle"),
        (b"PK\x03\x04 cut short", "damaged workbook"),
        (CLEAN + "\0\0", "line 5: binary"),
    ],
)
def test_doubtful_files(path, content, message):
    with pytest.raises(InputError, match=f"drops.*{message}"):
        read(path, content)


@pytest.mark.parametrize("gap", ["", "NA", "failed"])
@pytest.mark.parametrize("separator", ",\t")
def test_failed_runs_at_either_end_are_rows(path, gap, separator):
    content = f"id,h,t\na,{gap},{gap}\nb,1,2\nc,{gap},{gap}\n".replace(",", separator)
    assert_array_equal(read(path, content), [[np.nan] * 2, [1, 2], [np.nan] * 2])


def test_options(path):
    assert read(path, "h\tt\n1\t1,234\n", decimal=",")[0, 1] == 1.234
    assert read(path, decimal=".")[0, 1] == 1234
    assert read(path, "1:1.0-100\n", separator=":")[0, 1] == 1e-100
    path.write_bytes("b1 = 1 2\n3 4\nData: y x\n 10.07E0 77.6E0\n".encode("cp1250"))
    assert read_table(path, skip=3, columns=["y", "x"]).to_dict("list") == {"y": [10.07], "x": [77.6]}
    path.write_bytes("čas\n1\n".encode("cp1250"))
    assert list(read_table(path, encoding="cp1250")) == ["čas"]
    for option, value in {"skip": -1, "columns": ["a", "b"], "sheet": 0, "decimal": ";", "encoding": "?"}.items():
        with pytest.raises(InputError, match=option):
            read_table(path, **{option: value})


def test_workbooks(path):
    book = Workbook()
    for row in [["Drops"], [], ["day", "h", "t"], [None, "m", "s"], *([date(2024, 1, 2), *row] for row in ROWS)]:
        book.active.append([None, *(None if cell != cell else cell for cell in row)])
    book.create_sheet("Notes").append(["Windy"])
    book.save(path)
    assert_array_equal(read(path), ROWS)
    with pytest.raises(InputError, match="line 5: 'day' is '2024"):
        read_file(path).numbers(["day"])
    other = book.create_sheet("Other")
    for row in [["h", "t"], [1.234, "0,5"], [2, "=A3*2"]]:
        other.append(row)
    book.save(path)
    with pytest.raises(InputError, match="sheets 'Sheet', 'Other'"):
        read(path)
    assert_array_equal(read(path, sheet=0), ROWS)
    with pytest.raises(InputError, match=r"sheet 'Other', line 3: .*formula"):
        read_table(path, sheet="Other")


def test_arrays(tmp_path):
    path = tmp_path / "drops.npy"
    for array in (np.array(ROWS), np.array(ROWS, dtype=">f8"), np.rec.fromarrays(np.array(ROWS).T[::-1], names="t,h")):
        np.save(path, array)
        assert_array_equal(read(path), ROWS)
    np.save(path, np.arange(3.0))
    assert read_table(path, columns=["t"]).shape == (3, 1)
    np.save(path, np.array([{}]))
    with pytest.raises(InputError, match="Python objects"):
        read(path)


def test_limits(path, monkeypatch):
    with path.open("wb") as file:
        file.truncate(limits.MOST_BYTES + 1)
    with pytest.raises(InputError, match="bytes, over the limit"):
        read(path)
    monkeypatch.setattr(limits, "MOST_CELLS", 5)
    with pytest.raises(InputError, match="cells, over the limit"):
        read(path, CLEAN)


@seeded
@given(
    st.lists(st.tuples(*[st.floats(allow_nan=False, allow_infinity=False)] * 2), min_size=1, max_size=6),
    st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,", "|."]),
    st.sampled_from(["", "h|t\n", "# h|t\n", "Drop test\n\nH (m)|T [s]\n", "h|t\nm|s\n-----\n"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    st.sampled_from("eED"),
)
def test_numbers_come_back_exactly(path, rows, marks, top, encoding, ending, exponent):
    body = "".join(f"{h:.16e}|{t!r}\n" for h, t in rows).replace(".", marks[1]).replace("e", exponent)
    content = (top + body).replace("|", marks[0]).replace("\n", ending).encode(encoding)
    try:
        assert_array_equal(read(path, content), rows)
    except InputError as error:
        assert "thousands" in str(error)


@seeded
@given(st.integers(0, 7), st.text("ax?O-.\"' ,;", min_size=1, max_size=3), st.sampled_from(",;\t "), st.booleans())
def test_a_damaged_cell_never_loses_a_row(path, place, damage, separator, header):
    cells = [f"{number}.25" for number in range(1, 9)]
    cells[place] += damage
    lines = ["h", "t"] * header + cells
    content = "\n".join(separator.join(lines[start : start + 2]) for start in range(0, len(lines), 2))
    try:
        values = read(path, content)
    except InputError as error:
        assert "drops" in str(error)
    else:
        assert_array_equal(values.ravel(), np.arange(1.25, 9))


@seeded
@given(st.text('ht01.,;\t \n"#-[]{}:=', max_size=30) | st.binary(max_size=30))
@pytest.mark.filterwarnings("ignore::torchkoh.errors.CalibrationWarning")
def test_any_content_is_read_or_refused(path, content):
    try:
        read(path, content)
    except InputError as error:
        assert "drops" in str(error)
