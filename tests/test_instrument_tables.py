"""Limits, sds, complex numbers, times and units in tables, and the rows and names that must not be lost."""

import datetime as dt
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from openpyxl import Workbook

from torchkoh.data.reading import as_table, read_file, read_table, sheet_names
from torchkoh.errors import InputError

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=60)
DATES = np.array(["2024-01-02", "2024-01-13"], dtype="datetime64[ns]")
NAN = np.nan


def table(source, **options):
    return read_file(io.StringIO(source), **options) if isinstance(source, str) else as_table(source, "experiments")


def again(text, **options):
    return table(read_table(io.StringIO(text), **options))


def in_memory_and_in_a_file(cells):
    return table({"x": cells}), table("x;y\n" + "".join(f"{cell};1\n" for cell in cells))


@pytest.mark.parametrize(
    ("cell", "expected"),
    [
        *((cell, (0.05, -1, NAN)) for cell in ("<0.05", "< 0,05", "<=5e-2", "≤0.05", "ND<0.05", "< LOD 0.05")),
        *((cell, (0.05, -1, NAN)) for cell in ("ND (<0.05)", "<LOQ (0,05)", "<0.05 (LOD)", "n.d. <.05")),
        *((cell, (100, 1, NAN)) for cell in (">100", "≥ 100", ">=1e2")),
        *((cell, (-1.4, 0, 0.1)) for cell in ("-1.4 ± 0.1", "−1.4±0.1", "-1,4 +/- 0,1", "-1.4+-0.1")),
    ],
)
def test_limits_and_sds(cell, expected):
    for each in (*in_memory_and_in_a_file([cell, "2"]), again(f"x;y\n{cell};1\n2;1\n")):
        assert_array_equal(np.array(each.measured("x")).T, [expected, (2, 0, NAN)])
        for read in (each.typed, lambda name, each=each: each.numbers([name])):
            with pytest.raises(InputError, match="Only a measured output"):
                read("x")


@pytest.mark.parametrize("cell", ["ND", "n.d.", "BDL", "<LOD", "> ULOQ", "ND(5)", "not detected"])
@pytest.mark.parametrize("first", ["1", "2024-01-02", "Jan 2 2024", "well"])
def test_a_limit_must_be_stated(cell, first):
    with pytest.raises(InputError, match=r"line 2: .*<0\.05") as error:
        table(f"x,y\n{first},{cell}\n{first},3\n{first},4\n").measured("y")
    assert "empty" not in str(error.value)


def test_a_spaced_limit_far_down_a_file():
    assert table("x y\n" + "1 2\n" * 400 + "2 < 3\n").measured("y").sides[-1] == -1


def test_limits_follow_the_decimal_mark():
    assert_array_equal(again("x;y\n1;<1.200\n2;<0,5\n", decimal=",").measured("y").values, [1200, 0.5])
    assert_array_equal(again("x;y\n1;<1,200\n2;<0,5\n").measured("y").values, [1.2, 0.5])
    for doubtful in (table("x\ty\n1\t<1,200\n2\t5\n"), table("x;y\n0,5;<1.200\n2;5\n"), table({"y": ["<1,200"]})):
        with pytest.raises(InputError, match="thousands"):
            doubtful.measured("y")


@pytest.mark.parametrize(
    "cells",
    [
        ["2024-01-02", "2024-01-13"],
        ["2024/1/2 00:00", "2024-01-13T00:00:00.000"],
        ["02/01/2024", "13/01/2024"],
        ["1/2/24 12:00 AM", "1/13/24 12:00:00 am"],
        ["02.01.2024", "13.1.24"],
        ["2 Jan 2024", "13-JAN-24"],
        ["Tuesday, January 2nd, 2024", "Jan 13 2024"],
        ["2024-01-02T01:00+01:00", "2024-01-12 18:30:00 -0530"],
        ["2024-01-02T00:00Z", "2024-01-13 00:00 UTC"],
    ],
)
def test_dates_as_text(cells):
    for each in in_memory_and_in_a_file(cells):
        kind, values = each.typed("x")
        assert (kind, values.dtype) == ("date", DATES.dtype)
        assert_array_equal(values, DATES)
        with pytest.raises(InputError, match="a date, not a number"):
            each.numbers(["x"])


@pytest.mark.parametrize(
    "cells",
    [
        DATES,
        list(DATES),
        DATES.astype("datetime64[D]"),
        np.ma.array(DATES),
        DATES.astype("datetime64[D]").tolist(),
        list(pd.to_datetime(DATES)),
        pd.to_datetime(DATES, utc=True).tz_convert("Asia/Tokyo"),
        pd.Series(DATES).dt.to_period("D"),
    ],
)
def test_dates_as_objects(cells):
    assert_array_equal(table({"x": cells}).typed("x").values, DATES)
    with pytest.raises(InputError, match="a date, not a number"):
        table({"x": cells}).numbers(["x"])


@pytest.mark.parametrize(
    ("cells", "seconds"),
    [
        (["01:02:03.5", "30:00:00"], [3723.5, 108000]),
        (["11:30 AM", "1:15 PM"], [41400, 47700]),
        (["01:30.5", "02:00"], [90.5, 120]),
        (["-0:00:05", "90 min"], [-5, 5400]),
        (["0 days 23:00:00", "0 days 01:00:00"], [82800, 3600]),
        ([dt.time(1, 2, 3), dt.time(2)], [3723, 7200]),
        ([dt.timedelta(hours=23), dt.timedelta(microseconds=5)], [82800, 5e-6]),
        (np.array([1, 2], dtype="timedelta64[m]"), [60, 120]),
    ],
)
def test_durations(cells, seconds):
    for each in (table({"x": cells}), table(pd.DataFrame({"x": cells, "y": 1}).to_csv())):
        assert each.typed("x").kind == "duration"
        assert_array_equal(each.typed("x").values, seconds)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["01/01/2024", "01/02/2024"], "ambiguous.*dayfirst"),
        (["13/01/2024", "01/14/2024"], "no date"),
        (["2024-01-02", "2024-02-30"], "no date"),
        (["2024-01-02", "soon"], "as a date"),
        (["2024-01-02", "45300"], "as a date"),
        (["2024-01-02", "2024-01-02 10:00 CET"], "offset"),
        (["2024-01-02T00:00Z", "2024-01-02"], "no time zone"),
        (["2024-01-02", "0024-01-02"], "outside the years"),
        (["2024-01-02", ""], "empty"),
        (["23:30", "00:30"], "midnight"),
        (["10:30", "45:30"], r"\[mm:ss\]"),
        (["10:30", "10:75"], "as a time"),
        (["1", "l.5"], "not a number"),
    ],
)
def test_doubtful_inputs(cells, message):
    for each, place in zip(in_memory_and_in_a_file(cells), ("row 2", "line 3"), strict=True):
        with pytest.raises(InputError, match=f"{place}: 'x' is .*{message}"):
            each.typed("x")


def test_remedies_for_times_work():
    frame = read_table(io.StringIO("x,y\n02/01/2024,1\n03/01/2024,2\n"))
    frame["x"] = pd.to_datetime(frame["x"], dayfirst=True)
    assert table(frame).typed("x").values[0] == DATES[0]
    assert table({"x [mm:ss]": ["45:30"]}).typed("x").values == 2730
    assert table({"x [h:mm]": ["45:30"]}).typed("x").values == 163800
    with pytest.raises(InputError, match="year may come first"):
        table({"x": ["24/01/15", "24/01/16"]}).typed("x")


def test_text_and_gaps():
    assert table({"x": ["A", "B 2"]}).typed("x").values.tolist() == ["A", "B 2"]
    assert table({"x": pd.Categorical(["1", "B"])}).typed("x").kind == "text"
    assert table({"x": pd.Categorical([1, 2])}).typed("x").kind == "number"
    assert np.isnat(table({"x": [None, "2024-01-02"]}).typed("x", gaps=True).values[0])


@pytest.mark.parametrize(
    "text",
    [
        "x y\n2024-01-02 00:00 < 1\n2024-01-13 00:00 2 ± 1\n",
        "2024-01-02 00:00 1\n2024-01-13 00:00 2\n",
        "x y\n2 Jan 2024 1\n13 Jan 2024 2\n",
        "x clock y\n2024-01-02 10:00 1\n2024-01-13 10:00 2\n",
        "x y\n2024-01-02 1,0\n2024-01-13 2,0\n",
        "Printed 2024-03-01 09:00\n\nx;y\n02.01.2024;<1\n13.01.2024;<2\n",
    ],
)
def test_dates_among_spaces(text):
    each = table(text).named(["x", "y"])
    assert_array_equal(each.typed("x").values, DATES)
    assert_array_equal(each.measured("y").values, [1, 2])


@pytest.mark.parametrize(
    "text",
    ["x\n2024-01-02\n2024-01-13\n", "x,well\nJan 2 2024,A\nJan 13 2024,B\n", "x\n2024-01-02 00:00\n2024-01-13 00:00"],
)
def test_files_without_numbers(text):
    assert_array_equal(table(text).typed("x").values, DATES)
    assert table("x,well\na,A\nb,B\nc,C\n").labels("well").tolist() == ["A", "B", "C"]


def test_workbooks(tmp_path):
    book, path = Workbook(), tmp_path / "well.xlsx"
    book.active.title = "Well"
    book.active.append(["x", "clock", "span", "y"])
    book.active.append([None, None, None, "mg/L"])
    book.active.append([dt.date(2024, 1, 2), dt.time(1), dt.timedelta(hours=30), "<0,5"])
    book.active.append([dt.datetime(2024, 1, 13), dt.time(2), dt.timedelta(hours=1), 1.234])
    book.create_sheet("Notes")
    book.save(path)
    for each in (table(path), table(read_table(path))):
        assert (each.file, each.sheet, each.unit("y"), each.unit("x")) == (str(path), "Well", "mg/L", None)
        assert_array_equal(each.typed("x").values, DATES)
        assert_array_equal([each.typed("clock").values, each.typed("span").values], [[3600, 7200], [108000, 3600]])
        assert_array_equal(each.measured("y").values, [0.5, 1.234])
    assert sheet_names(path) == ["Well", "Notes"]
    path.write_text("x\n1\n")
    assert sheet_names(path) == []


@pytest.mark.parametrize(
    "source",
    [
        {"Z": np.array([1 + 2j, -3j], dtype=np.complex64)},
        {"Z": ["(1+2j)", "-3i"]},
        "f;Z\n1;1,0+2,0i\n2;0-3i\n",
        "f Z\n1 1 + 2i\n2 0 - 3i\n",
        *(
            f"{header}\n1,2\n0,-3\n"
            for header in ("Z.real,Z.imag", "Z_re,Z_im", "Re(Z),Im(Z)", "ReZ,ImZ", "Zreal,Zimag", "Z (real),Z (imag)")
        ),
        "Re(Z)/Ohm\t-Im(Z)/Ohm\t|Z|/Ohm\n1\t-2\t2.2\n0\t3\t3\n",
        "-Z'' (Ω);Z' (Ω)\n-2;1\n3;0\n",
    ],
)
def test_complex_outputs(source):
    each, names = table(source), ["Z.real", "Z.imag"]
    assert each.is_complex("Z", ["f"])
    assert_array_equal(each.numbers(names), [[1, 2], [0, -3]])
    assert_array_equal(each.measured("Z.imag", names).values, [2, -3])
    assert each.unit("Z.imag") in (None, "Ohm", "Ω")
    with pytest.raises(InputError):
        each.measured("Z")


def test_what_is_not_complex():
    assert not table("Z,Z_re,Z_im\n1,2,3\n").is_complex("Z")
    assert not table("f,Z'\n1,2\n").is_complex("Z")
    assert not table("f,Z\n1,0.5J\n2,3\n").is_complex("Z")
    assert table("f,Z\n1,2\n").find("Z.real") is None
    assert table(np.array([[1, 1 + 2j]], dtype=object)).named(["f", "Z"]).measured("Z.imag").values == 2
    assert table(np.array([[3, 1 + 2j]])).named(["f", "Z"]).typed("f").values == 3
    assert_array_equal(np.array(table("Z',-Z''\n1,<2\n").measured("Z.imag")[:2]), [[-2], [1]])


@pytest.mark.parametrize(
    ("text", "unit"),
    [
        ("x/Hz,y", "Hz"),
        ("X/(m/s),y", "m/s"),
        ("x [W/(m K)],y", "W/(m K)"),
        ("x,x/Hz", None),
        ("x,y\nd,mg/L", "d"),
        ("x,y\n(ms),[V]", "ms"),
        ("Drops,March\nx,y\nkg,-", "kg"),
    ],
)
def test_units(text, unit):
    for each in (table(f"{text}\n1,2\n"), again(f"{text}\n1,2\n")):
        assert (each.index("x"), each.unit("x")) == (0, unit)


def test_names_that_could_be_mistaken():
    assert table("I/I0,dx/dt,a/b,b\n1,2,3,4\n").find("I") is None
    assert table("I/I0,dx/dt,a/b,b\n1,2,3,4\n").find("a") is None
    assert table("T [s],T_sd,y\n1,2,3\n").index("t") == 0
    both = table("T [°C],time [s],y\n20,1,2\n")
    assert both.index("T") == both.index("t", ["time"]) == 0
    with pytest.raises(InputError, match=r"'T \[°C\]' differs in case, and 'time \[s\]'"):
        both.index("t")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("id,x,y\n#1,1,2\n#2,2,4\nB1,3,6\nB2,4,8\n", "line 2: .*row or a comment"),
        ("id x y\nB1 3 6\n#A2 2 4\nB2 4 8\n", "line 3: .*row or a comment"),
        ("id,x,y\n1,3,6\n#2,2,4\n", "line 3: .*row or a comment"),
        ("b\tc\t\n1\t10\t100\n2\t20\t200\n", "line 1: the header has 2 name.*columns="),
        ("b,c\n1,10,100\n2,20,200\n", "line 1: .* 2 name.*columns="),
        ("x,y,z\n1,2,3\n2,4,5\n3,6,7\n[Settings]\ngain,2\n", "line 5: .*rows=3"),
    ],
)
def test_nothing_is_lost_silently(text, message):
    with pytest.raises(InputError, match=message):
        table(text)


def test_remedies_for_lost_rows_work():
    assert table("id,x\n#1,1\n# windy\n#2,2\n").labels("id").tolist() == ["#1", "#2"]
    assert table("#id,x\n#1,1\n#2,\n#3,3\n").labels("id").tolist() == ["#1", "#2", "#3"]
    assert len(table("id,x,y\n##1,1,2\nB1,3,6\n")) == 1
    assert table("b\tc\t\n1\t10\t100\n", columns=["a", "b", "c"]).numbers(["b"]) == 10
    for block in ("[Settings]\ngain,2\n", "a;b\n" + "1;2\n" * 30):
        frame = read_table(io.StringIO(f"x,y,z\n1,2,3\n2,4,5\n3,6,7\n{block}"), rows=3)
        assert frame["z"].tolist() == [3, 5, 7]
    assert len(table('{"x": [1, 2, 3]}', rows=2)) == 2


def test_long_form():
    text = (
        "observable;condition;value;time;noise;unit;id;sd\n"
        "u;a;1,5;0;sd_u;mM;r1;0,1\nu;a;<0,5;1;sd_u;mM;r2;0,2\nu;a;2,5;1;sd_u;mM;r3;0,3\nu;b;3;1;sd_u;mM;r4;0,4\n"
        "v;a;4 ± 1;1;sd_v;s;r5;0,5\nv;a;5;0;sd_v;s;r6;0,6\nv;a;6;2;sd_v;s;r7;0,7\n"
    )
    long = ("observable", "value")
    for each in (table(text, long=long), again(text, long=long)):
        assert each.labels("condition").tolist() == list("aaaba")
        assert_array_equal(each.numbers(["time", "u_sd"], gaps=True).T, [[0, 1, 1, 1, 2], [0.1, 0.2, 0.3, 0.4, NAN]])
        assert_array_equal(each.measured("u")[:2], [[1.5, 0.5, 2.5, 3, NAN], [0, -1, 0, 0, 0]])
        assert_array_equal(each.measured("v")[::2], [[5, 4, NAN, NAN, 6], [NAN, 1, NAN, NAN, NAN]])
        assert (each.unit("u"), each.unit("v")) == ("mM", "s")
    with pytest.raises(InputError, match="line 7: 'v' is 'five'"):
        table(text.replace(";5;", ";five;"), long=long).measured("v")
    with pytest.raises(InputError, match="line 8: the unit of 'v' changes"):
        table(text.replace("s;r7", "ms;r7"), long=long)
    with pytest.raises(InputError, match=r"read_table\(long=\('observable'"):
        table(text).index("u")
    with pytest.raises(InputError, match="long must name"):
        table(text, long="observable")


@seeded
@given(st.lists(st.tuples(st.sampled_from("uvw"), st.sampled_from("AB"), st.integers(0, 3)), min_size=1, max_size=9))
def test_long_form_keeps_every_measurement_with_its_inputs(rows):
    rows = [*rows, ("u", "A", 0), ("u", "B", 1)]
    lines = (f"{name},{well},{time},{value},set_{name}\n" for value, (name, well, time) in enumerate(rows))
    wide = read_table(io.StringIO("name,well,time,value,set\n" + "".join(lines)), long=("name", "value"))
    back = wide.drop(columns="set", errors="ignore").melt(["well", "time"]).dropna().sort_values("value")
    assert list(zip(back["variable"], back["well"], back["time"], strict=True)) == rows


@seeded
@given(
    st.lists(
        st.tuples(
            st.datetimes(dt.datetime(1970, 1, 1), dt.datetime(2060, 1, 1)).map(lambda at: at.replace(microsecond=0)),
            st.sampled_from(["{}", "<{}", "< {}", "ND<{}", ">{}", "{} ± 2"]),
            st.floats(0, 1e4).map(lambda value: round(value, 2)),
        ),
        min_size=1,
        max_size=5,
    ),
    st.sampled_from(["%Y-%m-%d %X", "%d/%m/%Y %X", "%m/%d/%Y %I:%M:%S %p", "%d.%m.%Y %X", "%d %b %Y %X"]),
    st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", "|."]),
    st.permutations(range(3)),
    st.sampled_from(["", "Well 7, March\n\n", "# exported 2024-01-02\n"]),
)
def test_dates_labels_and_limits_are_read_rightly_or_called_ambiguous(rows, style, marks, order, top):
    cells = [(at.strftime(style), "W1", form.format(str(value).replace(".", marks[1]))) for at, form, value in rows]
    lines = (marks[0].join(line[index] for index in order) for line in [("at", "well", "c"), *cells])
    each = again(top + "\n".join(lines))
    assert each.labels("well").tolist() == ["W1"] * len(rows)
    assert_array_equal(
        each.measured("c")[:2], [[row[2] for row in rows], [(">" in r[1]) - ("<" in r[1]) for r in rows]]
    )
    try:
        assert_array_equal(each.typed("at").values, np.array([row[0] for row in rows], dtype="datetime64[ns]"))
    except InputError as error:
        assert "ambiguous" in str(error) and "/" in style and all(row[0].day <= 12 for row in rows)


@seeded
@given(st.lists(st.complex_numbers(allow_nan=False, allow_infinity=False), min_size=1, max_size=4), st.booleans())
def test_complex_numbers_come_back_exactly(values, comma):
    text = "f;Z\n" + "".join(f"0.5;{value}\n" for value in values)
    try:
        parts = again(text.replace(".", ",") if comma else text).numbers(["Z.real", "Z.imag"])
    except InputError as error:
        assert "thousands" in str(error)
    else:
        assert_array_equal(parts @ [1, 1j], values)


@seeded
@given(st.lists(st.text("0123/-.:<±ij ,TND", max_size=12), min_size=1, max_size=3))
def test_any_cells_are_read_or_refused(cells):
    each = table({"x": cells})
    for read in (each.typed, each.measured, each.labels, each.is_complex):
        try:
            read("x")
        except InputError as error:
            assert "row" in str(error)
