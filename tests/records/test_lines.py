"""Every line of a file is used, refused or named as skipped, wherever it stands."""

import re

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from openpyxl import Workbook

import ratestudy as rs
from ratestudy.records.error_table import ErrorColumns, read_errors
from ratestudy.records.record import Layout, load_record
from ratestudy.records.sheet import read_sheet

GOOD = [["EM", f"{2.0**-k}", f"0.{k}1"] for k in range(1, 6)]
CELLS = [
    "EM",
    "NA",
    "",
    "0.25",
    "0",
    "1",
    "NaN",
    "Inf",
    "-inf",
    "#REF!",
    "#DIV/0!",
    "1/256",
    "2^-3",
]
CELLS += ["Total", "oops", "# note", "2020-01-01"]
ODD_ROWS = st.lists(st.sampled_from(CELLS), min_size=1, max_size=4)


def fate(file, header, rows, place, delimiter):
    lines = [header, *GOOD[:place], *rows, *GOOD[place:]]
    file.write_text("".join(delimiter.join(cells) + "\n" for cells in lines))
    try:
        runs, notes = read_errors(file, ErrorColumns(method=["1"], epsilon="2", error="3"))
    except rs.InputError:
        return "refused"
    sheet = read_sheet(file)
    accounted = [1, *(row.number for row in sheet.rows), *sheet.skipped]
    assert sorted(accounted) == list(range(1, len(lines) + 1)) and len(runs) == len(sheet.rows)
    assert all(f"({reason})" in " ".join(notes) for reason in sheet.skipped.values())
    return sorted(runs.itertuples(index=False)), sorted(sheet.skipped.values())


@settings(max_examples=150)
@given(
    st.lists(ODD_ROWS, min_size=1, max_size=2),
    st.sampled_from([["method", "epsilon", "error"], ["who", "width", "gap"]]),
    st.sampled_from(",;\t"),
)
@example([["EM", "0.5", "Inf"], ["EM", "0.5", "NaN"]], ["method", "epsilon", "error"], ",")
@example([["EM", "1/256", "0.5"]], ["method", "epsilon", "error"], ",")
@example([["EM", "0", "1"]], ["who", "width", "gap"], ",")
def test_a_rows_fate_does_not_depend_on_its_position(tmp_path_factory, rows, header, delimiter):
    file = tmp_path_factory.mktemp("fate") / "t.csv"
    first, *others = (fate(file, header, rows, place, delimiter) for place in (0, 2, 5))
    assert others == [first, first]


def measured(tmp_path, text, **layout):
    (tmp_path / "r.csv").write_text(text)
    return load_record(tmp_path / "r.csv", 1, Layout(measurements=True, **layout))


@pytest.mark.parametrize("header", ["time,y\n", ""])
@pytest.mark.parametrize("row", ["#REF!,5", "1,#DIV/0!", "1,Inf", "NaN,5", "1,oops", "1,NA"])
def test_a_damaged_first_row_is_refused_with_its_line(header, row, tmp_path):
    with pytest.raises(rs.InputError, match=f"line {1 + bool(header)}: "):
        measured(tmp_path, f"{header}{row}\n2,6.5\n3,7\n4,6\n")


def test_a_first_row_with_no_value_is_an_instant_like_any_other(tmp_path):
    record = measured(tmp_path, "site,time,y\nA,1,NA\nA,2,6.5\nA,3,7\n", skip_missing=True)
    assert record.observed.missing.tolist() == [True, False, False]


def test_skipped_lines_are_named_with_their_reasons(tmp_path):
    text = "River\nRate,5\n\ntime,y\n1,5\n# a note\n\n2,6\ntime,y\n3,7\nTotal,18\nFrom a logger\n"
    record = measured(tmp_path, text)
    assert record.observed.increments[:, 0].tolist() == [5, 6, 7]
    assert record.notes[0] == (
        "Skipped lines 1-2 (above the header); lines 3, 7 (blank); line 6 (a comment); line 9 "
        "(the header again); line 11 (a total or other summary); line 12 (only text)."
    )


@pytest.mark.parametrize(
    ("rows", "methods"),
    [
        ("a,1,5\na,2,4\nTotal,3,9", ["a", "a"]),
        ("a,1,5\na,2,4\na Total,3,9\nGrand total,3,9", ["a", "a"]),
        ("mean,1,5\nmean,2,4\nNA,1,3\nNone,1,3", ["mean", "mean", "NA", "None"]),
    ],
)
@pytest.mark.parametrize("kind", ["text", "workbook"])
def test_a_total_is_no_run_but_a_method_may_have_any_name(rows, methods, kind, tmp_path):
    file, text = tmp_path / "t", f"method,n,error\n{rows}"
    if kind == "text":
        file.write_text(text)
    else:
        book = Workbook()
        for line in text.split("\n"):
            book.active.append([int(c) if c.isdigit() else c for c in line.split(",")])
        book.save(file)
    assert read_errors(file, ErrorColumns())[0].method.tolist() == methods


@pytest.mark.parametrize(
    ("rows", "values"),
    [
        ('1,"1,234.5"\n2,987.25', [1234.5, 987.25]),
        ('1,"1,234,567"\n2,"2,500"', [1234567, 2500]),
        ('0.5,"1,120"\n1,963', [1120, 963]),
        ("1;1.234,5\n2;987,25", [1234.5, 987.25]),
        ("1;1\N{NARROW NO-BREAK SPACE}234,5\n2;12 000", [1234.5, 12000]),
        ("1;1'234.5\n2;5", [1234.5, 5]),
        ("1,1.120\n2,1.500", [1.12, 1.5]),
    ],
)
def test_thousands_that_are_not_in_doubt(rows, values, tmp_path):
    header = "t;y" if ";" in rows else "t,y"
    assert measured(tmp_path, f"{header}\n{rows}\n").observed.increments[:, 0].tolist() == values


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ('1,"1,120"\n2,"1,160"', "line 2: the comma in '1,120' may mark decimals or thousands"),
        ('1,"1,120"\n2,9.5', "line 2: '1,120' and '9.5' mix"),
        ('1,"12,34.5"\n2,9\n3,8', "line 2: '12,34.5' in column \"y\" is not a number"),
        ("1,10²\n2,9\n3,8", "line 2: '10²' in column \"y\" is not a number"),
    ],
)
def test_numbers_in_doubt_are_refused(rows, cause, tmp_path):
    with pytest.raises(rs.InputError, match=re.escape(cause)):
        measured(tmp_path, f"t,y\n{rows}\n")


@pytest.mark.parametrize("remarks", [('"two\nlines"', "x", "x"), ('"', '"', "x")])
def test_a_quoted_cell_may_span_lines_but_swallows_no_row(remarks, tmp_path):
    text = "t,y,remark\n1,5,{}\n2,6.5,{}\n3,7,{}\n".format(*remarks)
    record = measured(tmp_path, text)
    assert record.observed.increments[:, 0].tolist() == [5, 6.5, 7]
    assert "Skipped" not in record.notes[0]
