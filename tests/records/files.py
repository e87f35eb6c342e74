"""Records as people save them. Each gives what its clean twin gives, or is refused with its cause.

A file is text, bytes, columns by their headings, or a function that saves it to an open file.
"""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.io import savemat

WALK = {
    "horizon": 5,
    "prior": {"kind": "normal", "mean": 0.2, "std": 1.5},
    "signal": {"kind": "diffusion", "sigma": 0.5},
    "sensors": [{"kind": "linear", "gain": 1, "noise": 0.8}],
}
PAIR = WALK | {"sensors": [*WALK["sensors"], {"kind": "linear", "gain": 2, "noise": 3}]}
STEPS = WALK | {"signal": {"kind": "discrete", "sigma": 0.5}}


class Case(NamedTuple):
    file: Any
    options: str
    model: dict
    twin: tuple[Any, str] | None  # a file and its options; None if the case is refused
    says: str  # a regular expression for what is printed


def read_as(twin, file, options="", model=WALK, says=""):
    return Case(file, options, model, twin, says)


def refused(cause, file, options="", model=WALK):
    return Case(file, options, model, None, cause)


def asked(cause, twin, file, answer, options="", model=WALK):
    """A file that is refused, and is read once the options `answer` are added."""
    return [
        refused(cause, file, options, model),
        read_as(twin, file, f"{options} {answer}", model),
    ]


M = "--measurements"


def measured(values, gaps=None):
    """The clean twin of measurements that are `gaps` apart, by default 1."""
    times = np.cumsum([1, *([1] * (len(values) - 1) if gaps is None else gaps)])
    return {"time": times, "y": values}, f"{M} --time-unit s --time-format number --missing skip"


def with_y(columns):
    frame = pd.DataFrame({name: _cells(cells) for name, cells in columns.items()})
    return frame.assign(y=np.sin(1 + np.arange(len(frame)))).to_csv(index=False)


def _cells(cells):
    return cells.split("|") if isinstance(cells, str) and "|" in cells else cells


def apart(gaps):
    return measured(np.sin(1 + np.arange(len(gaps) + 1)), gaps)


def _unit(unit):
    return f"{M} --time-unit {unit}" if unit else M


def timed(columns, unit, gaps, model=WALK, says=""):
    """Columns of times, which must be `gaps` apart in the model's `unit`."""
    return read_as(apart(gaps), with_y(columns), _unit(unit), model, says)


def untimed(columns, cause, options="--time-unit day", model=WALK):
    return refused(cause, with_y(columns), f"{M} {options}", model)


def timed_once_asked(columns, unit, cause, answer, gaps, model=WALK):
    return asked(cause, apart(gaps), with_y(columns), answer, _unit(unit), model)


def workbook(columns, **options):
    return lambda file: pd.DataFrame(columns).to_excel(file, engine="openpyxl", **options)


def with_a_cover(file):
    with pd.ExcelWriter(file, engine="openpyxl") as book:
        pd.DataFrame(columns=["Run 7"]).to_excel(book, sheet_name="Cover", index=False)
        FRAME.to_excel(book, index=False)


# Cumulative Y, and other things that a file may hold beside it.
T = np.arange(9) / 8
DY = np.array([0.5, -0.75, 1.75, -0.5, 0.25, 0.125, -1, 2])
Y = np.r_[0, DY.cumsum()]
COUNT, OTHER = np.arange(9), np.sin(np.arange(9.0))
START = pd.Timestamp("2025-03-01 10:00")
STAMPS = START + pd.to_timedelta(T, unit="s")
FRAME, MATRIX = pd.DataFrame({"time": T, "y": Y}), np.c_[T, Y]
CLEAN = FRAME.to_csv(index=False)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
BARE = CLEAN.removeprefix("time,y\n")
SUMS = CLEAN, ""
TWO_SUMS = {"time": T, "y1": Y, "y2": 2 * Y - T}, ""
THREE = measured([5, 6.5, 7])

TEXTS = [
    read_as(SUMS, CLEAN.encode("utf-8-sig")),
    read_as(SUMS, CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16")),
    read_as(SUMS, CLEAN.encode("utf-16-le")),
    read_as(SUMS, CLEAN.encode("utf-32")),
    read_as(SUMS, CLEAN.replace("-", "−")),
    read_as(SUMS, CLEAN.replace(",y", ",price €"), says='"price €"'),
    read_as(SUMS, CLEAN.replace(",y", ",Höhe").encode("cp1252"), says='"Höhe"'),
    read_as(SUMS, f"流量、毎日。\n{CLEAN}".encode("shift_jis")),
    read_as(SUMS, EUROPEAN),
    read_as(SUMS, f"sep=;\nMessung März, Lauf 3;\n;\n{EUROPEAN};\n".encode("cp1252")),
    read_as(SUMS, CLEAN.replace(",", "   ")),
    read_as(SUMS, CLEAN.replace(",", "|")),
    read_as(SUMS, FRAME.to_csv(index=False, decimal=",", quoting=1)),
    read_as(SUMS, CLEAN.replace("time,y", " Time (s) , Y ")),
    read_as(SUMS, BARE),
    read_as(SUMS, FRAME.to_csv()),
    read_as(SUMS, pd.Series(Y, T).to_csv()),
    read_as(SUMS, pd.DataFrame(MATRIX).to_csv()),
    read_as(SUMS, lambda file: np.savetxt(file, MATRIX)),
    read_as(SUMS, lambda file: np.savetxt(file, np.c_[Y, T], header="y time")),
    read_as(SUMS, lambda file: np.savetxt(file, np.c_[Y, T], header="y, time")),
    read_as(SUMS, lambda file: np.savetxt(file, MATRIX, header="Second run\nof the series, 1 2")),
    read_as(SUMS, '"time" "y"\n' + "".join(f'"{k + 1}" {STAMPS[k]} {Y[k]}\n' for k in COUNT)),
    read_as(SUMS, FRAME.assign(time=1000 * T).to_csv(index=False).replace("y\n", "y\nms,V\n")),
    read_as(SUMS, FRAME.assign(x=OTHER).to_csv(index=False).replace("x\n", "x\ns,V,V\n")),
    read_as(THREE, 't,y,remark\n1,5,"two\nlines"\n2,6.5,x\n3,7,x\n', M, says="^Time"),
    read_as(THREE, 't,y,remark\n1,5,"\n2,6.5,"\n3,7,x\n', M, says="^Time"),
    refused("holds no rows", ""),
    refused("is not a text file", FRAME.to_parquet),
    refused("line 4: has 3 cells", CLEAN.replace("-0.25", "-0,25")),
]

LINES = [
    read_as(SUMS, f"Run 7, 20 December 2026\n\n{CLEAN}".replace("\n0.375", "\n\n,\n0.375")),
    read_as(THREE, "Details,,Values\nt,site,flow\n1,A,5\n2,A,6.5\n3,A,7\n", M, says='"flow"'),
    read_as(SUMS, f"2026\n{CLEAN}# end\n"),
    read_as(
        THREE,
        "River\nRate,5\n\ntime,y\n1,5\n# a note\n\n2,6.5\ntime,y\n3,7\nTotal,18\nFrom a logger\n",
        M,
        says=r"Skipped lines 1-2 \(above the header\); lines 3, 7 \(blank\); line 6 \(a comment\); "
        r"line 9 \(the header again\); line 11 \(a total or other summary\); line 12 \(only text\)",
    ),
    read_as(SUMS, f"{CLEAN}Source: the river board, 2015\n", says=r"line 11 \(a title or footer"),
    read_as(THREE, "t y\n1 5\n2 6.5\n3 7\nCompiled in 2015 from logs\n", M, says="line 5 .*footer"),
    read_as(THREE, "Run 7 of the 2015 series\nt y\n1 5\n2 6.5\n3 7\n", M, says="Skipped line 1"),
    read_as(THREE, "flow\n5\n6.5\n7\nCompiled from 1997 to 2015\n", "", STEPS, "line 5 .*footer"),
    read_as(THREE, "site,t,y\nNew York,1,5\nNew York,2,6.5\nNew York,3,7\n", M, says="^Time"),
    refused("line 4: has 5 cells", "t y\n1 5\n2 6.5\nCompiled in 2015 from logs\n3 7\n", M),
    refused("line 2: 'not known' in", "t,y\nnot known,5\n2,6\n3,7\n4,6\n", M),
    refused("line 5: 'not known' in", "site,t,y\nA,1,5\nA,2,6\nA,3,7\nA,4,not known\n", M),
    *(
        refused(f"line {1 + bool(header)}: ", f"{header}{row}\n2,6.5\n3,7\n4,6\n", M)
        for header in ("time,y\n", "")
        for row in ("#REF!,5", "1,#DIV/0!", "1,Inf", "NaN,5", "1,oops", "1,NA")
    ),
    *(
        read_as(measured([1.5, 2, 3]), text, "", STEPS)
        for text in ("y\n\n1.5\n\n2\n\n3\n", "y\n1.5\n2\n3\n\n\n", "x,y\n0,1.5\n\n0,2\n0,3")
    ),
    *(
        read_as(measured([6, 9, 2, 4]), file, "", STEPS)
        for file in ("6,9,2,4", "flow;6;9;2;4", lambda file: np.save(file, [[6, 9, 2, 4]]))
    ),
    read_as(
        measured([6, 9] * 150), ",".join(["6." + "0" * 500, "9." + "0" * 500] * 150), "", STEPS
    ),
    read_as(measured([6, None, 2, 4]), "6,,2,4", "--missing skip", STEPS),
    refused(
        "line 2: the file has two kinds of row",
        "A 1 2 10\nB 3 4 5 20\nA 1 2 30\nB 3 4 6 40\n",
        f"{M} --time 4 --y 2 --y 3",
        PAIR,
    ),
]

MONTHS = ["2010-01", "2010-02", "2013-04"]
SINES = np.sin([1, 2, 3])
BINARY = [
    read_as(SUMS, lambda file: np.save(file, MATRIX)),
    read_as(SUMS, lambda file: np.save(file, FRAME.to_records(index=False))),
    read_as(SUMS, lambda file: np.savez(file, y=Y, t=T, gain=2), says='Not used: variable "gain"'),
    read_as(SUMS, lambda file: savemat(file, {"data": MATRIX})),
    read_as(
        SUMS,
        lambda file: savemat(file, {"t": T, "y": Y, "x": OTHER, "gain": 2, "about": {"site": "A"}}),
        says='variable "gain" and variable "about"(?s:.*)Not used: column "x"',
    ),
    read_as(SUMS, workbook(FRAME)),
    read_as(SUMS, workbook(FRAME.assign(time=STAMPS), startrow=2)),
    read_as(SUMS, with_a_cover, says='Not used: sheet "Cover"'),
    read_as(
        apart([1, 38]),
        lambda file: savemat(file, {"date": np.array(MONTHS, dtype=object), "y": SINES}),
        model=STEPS,
    ),
    read_as(
        apart([1, 38]),
        lambda file: np.savez(file, when=np.array(MONTHS, "datetime64[M]"), y=SINES),
        model=STEPS,
    ),
    read_as(
        apart([1, 38]),
        lambda file: np.savez(file, lag=np.array([0, 1, 39], "timedelta64[M]"), y=SINES),
        model=STEPS,
    ),
    read_as(
        apart([0.25, 2]),
        lambda file: np.savez(file, lag=np.array([0, 250, 2250], "timedelta64[ms]"), y=SINES),
        M,
    ),
    *asked(
        "--time-unit",
        apart([1, 3]),
        workbook({"date": pd.bdate_range("2020-01-02", periods=3), "y": SINES}),
        "--time-unit day",
        M,
    ),
    refused("cannot be read as a table", b"PK\x03\x04broken"),
    refused("save it as .xlsx or CSV", b"\xd0\xcf\x11\xe0old"),
    refused("save it with -v7", b"MATLAB 7.3"),
    refused(r"columns of one length, not: t \(9,\), y", lambda file: np.savez(file, t=T, y=DY)),
    refused("must hold one matrix", lambda file: np.savez(file, __function_workspace__=Y)),
]

NUMBERS = [
    *(
        read_as(measured(values, gaps), f"t{';' if ';' in rows else ','}y\n{rows}\n", M)
        for rows, values, gaps in (
            ('1,"1,234.5"\n2,987.25', [1234.5, 987.25], [1]),
            ('1,"1,234,567"\n2,"2,500"', [1234567, 2500], [1]),
            ('0.5,"1,120"\n1,963', [1120, 963], [0.5]),
            ("1;1.234,5\n2;987,25", [1234.5, 987.25], [1]),
            ("1;1\N{NARROW NO-BREAK SPACE}234,5\n2;12 000", [1234.5, 12000], [1]),
            ("1;1'234.5\n2;5", [1234.5, 5], [1]),
            ("1,1.120\n2,1.500", [1.12, 1.5], [1]),
        )
    ),
    refused("line 2: the comma in '1,120' may mark decimals", 't,y\n1,"1,120"\n2,"1,160"', M),
    refused("line 2: the comma in '1,500' may mark", "t;y\n1;1,500\n2;2,250\n"),
    refused("line 3: the point in '1.067' may mark thousands", "t;y\n1;870\n2;1.067\n", M),
    refused("line 2: '1,120' and '9.5' mix", 't,y\n1,"1,120"\n2,9.5', M),
    refused("line 5: '1.500' and '0,0' mix", EUROPEAN.replace("1,5", "1.500")),
    refused("line 2: '12,34.5' in column \"y\" is not a number", 't,y\n1,"12,34.5"\n2,9\n3,8', M),
    refused("line 2: '10²' in column \"y\" is not a number", "t,y\n1,10²\n2,9\n3,8", M),
    refused("line 5: holds a number that is too large", CLEAN.replace("1.5", "1e999")),
    *(
        refused(cause, text, M, model)
        for model in (WALK, STEPS)
        for text, cause in (
            ("0,5\n0,7\n1,2\n", "commas may mark decimals or separate two columns"),
            ("people\n101,5\n103,2\n110,7\n", "commas may mark decimals or separate two columns"),
            ("flow\n0,5\n1\n-0,1\n", "commas may mark decimals or separate two columns"),
            ("t,return\n1,0.5%\n2,0.7%\n", "line 2: '0.5%' in column \"return\" is not a .*%"),
            ("t,y,volume\n1,0.5%,3\n2,0.7%,5\n", "line 2: '0.5%' in column \"y\" is not a number"),
            ("t,flow\n1,high\n2,low\n", "line 2: 'high' in column \"flow\" is not a number"),
            ("day,y\n1,\n2,\n", 'line 2: the cell in column "y" is empty'),
        )
    ),
]


def losing(lost):
    """A missing value keeps its step, however it is saved."""
    frame = pd.DataFrame({"y": np.where(lost == COUNT, np.nan, OTHER)})
    for file in (
        frame.to_csv(index=False),
        frame.to_csv(index=False, na_rep="."),
        frame.to_csv(index=False).replace('""', ""),
        frame.to_csv(index=False, sep=";", decimal=","),
        frame.assign(x=frame.y).to_csv(index=False),
        workbook(frame, index=False),
    ):
        cause = f"line {lost + 2}: .*--missing skip"
        yield from asked(cause, measured(frame.y), file, "--missing skip", model=STEPS)


MISSING = [
    *losing(0),
    *losing(2),
    read_as(measured([None, 6.5, 7]), "site,t,y\nA,1,NA\nA,2,6.5\nA,3,7\n", f"{M} --missing skip"),
    *asked(
        "line 6: a gap.*--missing skip",
        (
            {"time": T[1:], "dy": np.where(np.isin(COUNT[1:], [4, 5]), np.nan, DY)},
            "--increments --missing skip",
        ),
        FRAME.drop(4).to_csv(index=False),
        "--missing skip",
    ),
    refused("line 5: 'NaN' in column .*--missing skip", CLEAN.replace("1.5", "NaN")),
    refused('line 2: the cell in column "y" is empty', CLEAN.replace("0.0,0.0", "0.0,")),
    refused('line 3: the cell in column "time" is empty', CLEAN.replace("0.125,0.5", ",0.5")),
    refused("no observation left", "t,y\n1,\n2,\n", f"{M} --missing skip"),
    refused("no observation after time 0", "t,y\n0,1\n"),
]

RIVER = WALK | {
    "prior": {"kind": "normal", "mean": 1000, "std": 300},
    "signal": {"kind": "diffusion", "sigma": 38},
    "sensors": [{"kind": "linear", "gain": 1, "noise": 123}],
}
COUNTS = STEPS | {"sensors": [{"kind": "linear", "gain": 1, "law": "poisson"}]}
VAGUE = WALK | {"sensors": [{"kind": "linear", "gain": 1, "noise": 700}]}


def marked(values, marker, model):
    """Values whose gaps are written as the marker."""
    columns = {"t": 1 + np.arange(len(values)), "v": [marker if v is None else v for v in values]}
    cause = f"line {values.index(None) + 2}: {re.escape(marker)} in .* marker.*--missing skip"
    yield refused(cause, columns, M, model)
    says = f"is taken for a missing value, in {values.count(None)} row"
    yield read_as(measured(values), columns, f"{M} --missing skip", model, says)


MARKERS = [
    *marked([1120, 1160, None, 1210], "-999", RIVER),
    *marked([None, 1160, 963, 1210], "-9999.0", RIVER),
    *marked([1120, None, 999, None], "99999", RIVER),
    *marked([560, 562, None, 561], "999", WALK | {"prior": RIVER["prior"]}),
    *marked([0.5, None, 0.7], "-99.99", WALK),
    *marked([0.5, None, 0.7], "9.96921e+36", WALK),
    *marked([2, 0, None, 3], "-99", COUNTS),
    *asked(
        "line 5: -999.0 in .* marker",
        ({"time": T, "y": np.where(COUNT == 3, np.nan, Y)}, "--missing skip"),
        {"time": T, "y": np.where(COUNT == 3, -999, Y)},
        "--missing skip",
    ),
    *asked(
        'line 2: -999 in column "y2" is a usual marker',
        ({"t": [1, 2], "y1": [0.5, 0.7], "y2": np.nan}, f"{M} --missing skip"),
        {"t": [1, 2], "y1": [0.5, 0.7], "y2": -999},
        "--missing skip",
        M,
        PAIR,
    ),
    read_as(
        ("t,y\n1,1120\n2,-999\n", f"{M} --missing keep"), "t,y\n1,1120\n2,-998.9999999\n", M, RIVER
    ),
    read_as(
        ("t,y,e\n1,1120,50\n2,,\n3,963,70\n", f"{M} --y-error e --missing skip"),
        "t,y,e\n1,1120,50\n2,-999,-999\n3,963,70\n",
        f"{M} --y-error e --missing skip",
        RIVER,
    ),
    read_as(
        ("t,y\n1,1120\n2,999\n3,963\n", f"{M} --missing keep"),
        "t,y\n1,1120\n2,999\n3,963\n",
        M,
        WALK | {"prior": RIVER["prior"]},
    ),
    read_as(measured([120, -999, 63]), "t,y\n1,120\n2,-999\n3,63\n", M, VAGUE),
]

ANY_OF = "observations could be in any of the columns"
COLUMNS = [
    *(
        read_as(SUMS, columns)
        for columns in (
            {"seconds": T, "reading": Y},
            {"time": T, "signal": Y},
            {"time": T, "y_err": Y},
            {"step": COUNT, "seconds": T, "y": Y},
            {"number of the row": COUNT, "when": T, "y": Y},
            {"obs": COUNT + 1, "time": T, "value": Y},
            {"step": T, "y": Y},
            {"time": T, "clock": 2 * T, "y": Y},
            {"t": T, "dy": OTHER, "y": Y},
            {"": COUNT, "x": np.where(COUNT == 3, np.nan, 9), "y": Y, "t": T},
        )
    ),
    read_as(SUMS, {"t": T, "y_obs": OTHER, "y": Y, "remark": "fine"}, says='"y_obs" and "remark"'),
    *(
        case
        for columns, cause, answer in (
            ({"t": T, "signal": Y, "temperature": OTHER}, '"signal", "temperature"', "--y signal"),
            ({"t": T, "a": Y, "b": OTHER}, f'{ANY_OF} "a", "b". Choose with --y', "--y A"),
            ({"t": T, "y error": OTHER, "value": Y}, ANY_OF, "--y 3"),
            ({"t": T, "y (std)": OTHER, "reading (V)": Y}, ANY_OF, "--y 3"),
            ({"t": T, "y_true": OTHER, "y_obs": Y}, ANY_OF, "--y y_obs"),
            ({"t": T, "y": Y, "Y": OTHER}, ANY_OF, "--y y"),
            ({"t": T} | {f"s{j}": Y for j in range(50)}, '"s7" and 42 more. Choose', "--y s9"),
            ({"t": T, "clock": 2 * T, "y": Y}, '"t", "clock". Choose with --time', "--time t"),
            ({"a": T, "b": 2 * T, "y": Y}, '"a", "b". Choose with --time', "--time a"),
            ({"time (h)": T, "y": Y}, "450 apart.*--time-unit", "--time-unit h"),
            ({"time": T, "delta_y": np.r_[0, DY]}, "pass --increments", "--increments"),
            ({"time": T, "ΔY": np.r_[np.nan, DY]}, "pass --increments", "--increments"),
            ({"time": T[1:] + 5, "dy": DY, "x": 1}, "pass --increments", "--increments"),
        )
        for case in asked(cause, SUMS, columns, answer)
    ),
    read_as(SUMS, {"t": T, "y": OTHER, "dy": np.r_[0, DY]}, "--increments"),
    read_as(TWO_SUMS, {"t": T, "y2": 2 * Y - T, "x": OTHER, "y1": Y}, model=PAIR),
    read_as(TWO_SUMS, {"t": T, "obs10": 2 * Y - T, "obs9": Y}, model=PAIR),
    read_as(TWO_SUMS, {"t": T, "x": Y, "y": 2 * Y - T}, model=PAIR),
    read_as(measured([97, 91, 102]), "year,day\n2001,97\n2002,91\n2003,102\n", model=STEPS),
    read_as(measured([5, 4, 6]), "year,month\n2001,5\n2002,4\n2003,6\n", model=STEPS),
    read_as(measured([8, 3]), "date,hours\n2021-03-01,8\n2021-03-02,3\n", model=STEPS),
    read_as(measured([3, 1, 4]), "week,count\n1,3\n2,1\n3,4\n", model=STEPS),
    read_as(measured([3, 1, 4]), "year,T\n2001,3\n2002,1\n2003,4\n", M),
    read_as(measured([1, 2, 3]), "count\n1\n2\n3\n", model=STEPS),
    refused(f'{ANY_OF} "return", "volume"', "t,return,volume\n1,0.5%,3\n2,0.7%,5\n", M),
    refused(ANY_OF, "t,y1,y2\n1,2,3\n"),
    refused("too few columns", CLEAN, model=PAIR),
    refused("is clearly the time", {"": COUNT, "y": Y}),
    refused("is clearly the time", {"sample": COUNT, "y": Y}),
    refused("columns 1, 2", lambda file: np.savetxt(file, np.c_[COUNT, T, Y]), model=PAIR),
    refused('no such column.*"time", "y"', CLEAN, "--time when"),
    refused("both --time and --y", CLEAN, "--time time --y time"),
    refused("must name 1", CLEAN, "--y time --y y"),
]

EVEN_TIMES = [
    *(
        read_as(SUMS, {heading: times, "y": Y})
        for heading, times in (
            ("Time (ms)", 1000 * T),
            ("elapsedMicros", 1e6 * T + 17),
            ("t [min]", T / 60),
            ("time", T - 0.5),
            ("time", T + 1e-3 * OTHER),
            ("time", (T + 1e-9).round(2)),
            ("time", 1740823200 + T),
            ("timestamp", 1740823200 * 10**9 + 125 * 10**6 * COUNT),
            ("date", 45717.4 + T / 86400),
            ("when", STAMPS),
            ("when", STAMPS.tz_localize("Europe/Paris")),
            ("when", STAMPS - START),
            ("when", STAMPS.strftime("%B %d, %Y %H:%M:%S.%f")),
            ("when", STAMPS.strftime("%Y-%m-%dT%H:%M:%S.%fZ")),
            ("when", STAMPS.strftime("%d-%b-%Y %H:%M:%S.%f")),
            ("when", STAMPS.strftime("%d/%m/%Y %H:%M:%S.%f")),
            ("when", STAMPS.strftime("%H:%M:%S.%f")),
        )
    ),
    *(
        read_as(SUMS, {heading: times, "y": Y}, "--time-unit h")
        for heading, times in (
            ("when", START + pd.to_timedelta(T, unit="h")),
            ("t (min)", 60 * T),
            ("date", 45717 + T / 24),
            ("timestamp", 1740823200_000 + 3600_000 * T),
        )
    ),
    *(
        read_as(({"t": COUNT / 10, "y": Y}, ""), {"t": times.astype(kind), "y": Y})
        for start in (0, 1000)
        for times in [np.float32(start) + np.arange(9, dtype=np.float32) * np.float32(0.1)]
        for kind in (np.float32, float)
    ),
    read_as(SUMS, {"time": T + 10, "y": Y + 4}),
    read_as(SUMS, {"time": T[::-1], "y": Y[::-1]}, says="newest first"),
    refused("uneven spacing", {"t": T + 0.02 * OTHER, "y": Y}),
    refused("line 5: uneven spacing", CLEAN.replace("0.375", "0.350")),
    refused("line 5: time 0.25 does not come after", CLEAN.replace("0.375", "0.25")),
    refused(r"epsilon must be in \(0, 1\]", "t,y\n2,1\n4,1\n"),
]

UNREADABLE = "is not a date or a time like the others"
DATES = [
    timed({"time": "2020-01|2020-02|2020-04"}, "month", [1, 2]),
    timed({"time": "Nov 1999|December 1999|Jan-2001"}, "month", [1, 13]),
    timed({"time": "Nov-99|Dec-99|Feb-00"}, "month", [1, 2]),
    timed({"time": "1999M11|2000M01"}, "month", [2]),
    timed({"period": "1974Q3|1974Q4|1975Q2"}, "year", [0.25, 0.5]),
    timed({"period": "Q4 1974|Q1 1975"}, None, [1]),
    timed({"DATE": "Jan-1-1995|Feb-1-1995|Mar-1-1995"}, "day", [31, 28]),
    timed({"date": "12/25/99|1/1/00|1/15/00"}, "week", [1, 2], says="layout mm/dd/yy"),
    untimed({"date": "01/02/2025|01/03/2025"}, "more than one way", "", STEPS),
    timed({"date": "3/29/58|3/29/79|3/29/01"}, "day", [7670, 8036]),
    timed({"date": "28-Feb-99|01-Mar-00"}, "day", [367]),
    timed({"date": "30-Dec-20|31-Dec-20|01-Jan-21"}, "day", [1, 1]),
    timed({"date": "Sun 13/12/20|Mon 14/12/20"}, "day", [1]),
    timed({"date": "1700-01-01|1900-01-01|2200-01-01"}, "day", [73_048, 109_573]),
    timed({"date (dd/mm/yyyy)": "01/02/2025|01/03/2025"}, "day", [28]),
    timed({"date (mm/dd/yyyy)": "01/02/2025|01/03/2025"}, "day", [1]),
    timed({"Date MM/DD/YYYY": "01/02/2025|01/03/2025"}, "day", [1]),
    timed({"YYYY/MM/DD": "2025/01/02|2025/01/05"}, "day", [3]),
    timed({"date (yy-mmm-dd)": "13-Dec-20|14-Dec-20"}, "day", [365]),
    timed({"date (mmm-yy)": "Jan-20|Jan-21"}, "month", [12]),
    timed({"time": "08:00|08:30|10:00"}, "h", [0.5, 1.5]),
    timed({"time (mm:ss)": "08:00|08:30"}, None, [30]),
    timed({"time": "11:30 AM|12:15 PM|1:00 PM"}, "min", [45, 45]),
    timed({"time": "08:00:00:750|08:00:01:000"}, "ms", [250]),
    timed({"time": "2020-12-13 08:00:00|2020-12-13 08:01:00"}, None, [60]),
    timed({"time (UTC)": "2021-03-28 01:00+01:00|2021-03-28 04:00+02:00"}, "h", [2]),
    timed({"time": "2021-03-28 01:00 GMT+1|2021-03-28 04:00 GMT+2"}, "h", [2]),
    timed({"time": "2021-01-01 00:00:00.000000001|2021-01-01 00:00:00.000000004"}, "ns", [3]),
    timed({"time": "13.12.2020 10.00|13.12.2020 10.15|13.12.2020 11.00.30"}, "min", [15, 45.5]),
    timed({"time": "2020-12-13 08:00:00:750|2020-12-13 08:00:01:000"}, "ms", [250]),
    timed({"time": "2020-12-13_08-15-00|2020-12-13_08-45-30"}, "min", [30.5]),
    timed({"time": "2020-12-13 8h|2020-12-13 10h15|2020-12-13 24:00"}, "h", [2.25, 13.75]),
    timed({"time": "2020-12-13 11 am|2020-12-13 1:30 p.m."}, "h", [2.5]),
    timed({"time": "2020-12-13T0800-0330|2020-12-13T12Z"}, "h", [0.5]),
    timed({"time": "2020-12-13t08:00z|2020-12-13 10:00+01:00:00"}, "h", [1]),
    timed({"time": "2020-12-13 08:00 ET|2020-12-13 10:00 ET"}, "h", [2]),
    timed({"Day": [2450451, 2450454], "when": "1997/01/02|1997/01/05"}, "day", [3], says='"when",'),
    timed({"lag": "0 days|1 days|3 days"}, "h", [24, 48]),
    timed({"date": "2020-01-02|2020-01-03|2020-01-06"}, None, [1, 1], STEPS, "No step is added"),
    timed(
        {"date": pd.bdate_range("2024-01-01", periods=40).delete(range(12, 20))},
        None,
        [1] * 31,
        STEPS,
        "6 gaps.* 2024-01-16 to 2024-01-29",
    ),
    *(
        read_as(apart([25.5]), text, f"{M} --time-unit h")
        for header in ("date time y", "time y")
        for text in [f"{header}\n2020-01-01 08:00 {SINES[0]}\n2020-01-02 09:30 {SINES[1]}\n"]
    ),
    *(
        case
        for times, gaps in (
            ("2021-03-01|2021-03-02|2021-03-04", [1440, 2880]),
            ("2021-03-01 00:00:00|2021-03-02 00:00:00", [1440]),
            ("2021-03-01 08:30|2021-03-01 08:45", [15]),
            ("08:30|08:45", [15]),
            ("20210301|20210302", [1440]),
            ("44256|44257", [1440]),
        )
        for case in timed_once_asked({"date": times}, None, "--time-unit", "--time-unit min", gaps)
    ),
    *(
        case
        for times, cause, time_format, gaps in (
            ("01/02/2025|01/03/2025", "mm/dd/yy if it is 2025-01-02", "dd/mm/yy", [28]),
            ("01/02/2025|01/03/2025", "more than one way", "%m/%d/%Y", [1]),
            ("01/02/2025 06:00|01/03/2025 18:00", "more than one way", "mm/dd/yy", [1.5]),
            ("13/12/20|14/12/20", "yy/mm/dd if it is 2013-12-20", "yy/mm/dd", [365]),
            ("13-Dec-20|14-Dec-20", "more than one way", "dd/mm/yy", [1]),
            ("Jan-05|Feb-12", "more than one way", "%b-%d", [38]),
            ("Jan-20|Jan-21", "--time-format mmm-yy", "mmm-yy", [365.25]),
            ("06.12.00|18.12.00", "hh.mm.ss if it is 6:12:00", "hh.mm.ss", [0.5]),
            ("06.12.00|18.12.00", "--time-format dd/mm/yy", "dd/mm/yy", [12]),
            ("13122020|20122020", "line 2: '13122020' in column", "ddmmyyyy", [7]),
            ("01022020|09022020", "line 2: '01022020' in column", "ddmmyyyy", [8]),
            ("2020_366|2021_002", UNREADABLE, "%Y_%j", [2]),
        )
        for case in timed_once_asked(
            {"date": times}, "day", cause, f"--time-format {time_format}", gaps
        )
    ),
    untimed({"date": "Sun 2020-12-13|Tue 2020-12-14"}, "line 3: .* falls on a Monday"),
    untimed({"time": "11:00 AM|13:00 AM"}, UNREADABLE),
    untimed({"time": "2020-12-13 10.0|2020-12-13 10.5"}, UNREADABLE),
    untimed({"time": "2020-12-13 08:00.5|2020-12-13 08:01.5"}, UNREADABLE),
    untimed({"time": "2020-12-13 08-00|2020-12-13 08-05"}, UNREADABLE),
    untimed({"time": "2020-12-13 08:00|2020-12-13 24:15"}, f"line 3: .* {UNREADABLE}"),
    untimed({"time": "2020-12-13 08:00:00:12|2020-12-13 08:00:00:24"}, UNREADABLE),
    untimed({"time": "2025-03-01|2025-03-02|2025-03-41"}, f"line 4: .* {UNREADABLE}"),
    untimed({"date": "2020-12|2020-13"}, f"line 3: '2020-13' in column \"date\" {UNREADABLE}"),
    untimed({"date": "2020Q4|2021-02"}, UNREADABLE),
    untimed({"date": "gestern|heute"}, "line 2: 'gestern' in column \"date\" is not a date"),
    untimed({"date": "2021-03-28 01:00 CET|2021-03-28 04:00 CEST"}, "another time zone"),
    untimed({"date": "2020-12-13|today"}, "line 3: .* the format", "--time-format %Y-%m-%d"),
]

NUMBER_OR = "Pass --time-format number if it is a plain number, or --time-format"
BARE_NUMBERS = [
    timed({"time": "200000|200010|200020"}, None, [10, 10]),
    timed({"t": "200001|200002|200003"}, None, [1, 1]),
    timed({"t": "20200101|20200102|20200103"}, None, [1, 1], STEPS),
    timed({"time": "1609459200|1609462800"}, None, [3600]),
    timed({"time": "50|100|150|200"}, None, [50, 50, 50]),
    timed({"time": "100|200|400"}, None, [100, 200]),
    timed({"time": "0.10|0.35|3.00|3.01"}, None, [0.25, 2.65, 0.01]),
    timed({"time": "1|2"}, "week", [1], says="none to convert to --time-unit week"),
    timed({"time (ms)": "20201220|20201227"}, "ms", [7]),
    timed({"date": "20201220|20201227|20210110"}, "week", [1, 2]),
    timed({"date": "202011|202012|202102"}, "month", [1, 2]),
    timed({"month": "202011|202012|202102"}, None, [1, 2], STEPS),
    timed({"Date": "1871.09|1871.1|1872.01"}, None, [1, 3]),
    timed({"timestamp": "202012312330|202101010015"}, "min", [45]),
    timed({"timestamp": "1609459200|1609462800"}, "h", [1]),
    timed({"time (hhmm)": "130|845|900"}, "min", [435, 15]),
    timed({"day": "1|2|3"}, "day", [1, 1]),
    timed({"day": "1|2|3"}, "h", [24, 24]),
    timed({"day": "1|2|3"}, None, [1, 1]),
    timed({"year": "1871|1872"}, None, [1]),
    timed({"year": "1871|1872"}, "month", [12]),
    timed({"year": "1950|1955|2000"}, None, [5, 45]),
    timed({"Time (yr)": "1|3"}, "day", [730.5]),
    timed({"t/ps": "1000|3000"}, "ns", [2]),
    timed({"seconds of day": "60|180"}, "min", [2]),
    timed({"time (days since 1900-01-01)": "7|21"}, "week", [2]),
    *(
        read_as(apart([0.2]), with_y({"Time (µs)": [100, 300]}).encode(code), _unit("ms"))
        for code in ("utf-8", "cp1252")
    ),
    *(
        case
        for times, unit, time_format, gaps, plain_gaps in (
            ("0830|0845|0900", "min", "hhmm", [15, 15], [15, 55]),
            ("830|845|900|915", "min", "hhmm", [15, 15, 15], [15, 55, 15]),
            ("830|847|912", "min", "hhmm", [17, 25], [17, 65]),
            ("85950|90000|90010", None, "hhmmss", [10, 10], [4050, 10]),
            ("8.3|8.45|9|9.15", "h", "hh.mm", [0.25] * 3, [0.15, 0.55, 0.15]),
            ("200011|200012|200101", None, "yyyymm", [1, 1], [1, 89]),
            ("20201230|20201231|20210101", "day", "yyyymmdd", [1, 1], [1, 8870]),
            ("2020123123|2021010101", "h", "yyyymmddhh", [2], [886978]),
            ("1609459200|1609462800", "h", "s", [1], [3600]),
            ("1609459200000|1609459200500", None, "ms", [0.5], [500]),
        )
        for case in (
            *timed_once_asked(
                {"t": times},
                unit,
                f"{NUMBER_OR} {time_format} if",
                f"--time-format {time_format}",
                gaps,
            ),
            read_as(apart(plain_gaps), with_y({"t": times}), f"{M} --time-format number"),
        )
    ),
    *timed_once_asked({"Time (ticks)": "1|3"}, "s", '"ticks" is not a', "--time-format ms", [2e-3]),
    untimed({"t": "20200102|20200103|20200106"}, NUMBER_OR, "", STEPS),
    untimed({"Time (10 ms)": "1|2"}, '"10 ms" is not a unit of time'),
    untimed({"t_100ns": "1|2"}, "its unit has a factor"),
    untimed({"time [m]": "1|2"}, '"m" is not a unit of time'),
    untimed({"time": "20201230|20201231|20201232"}, "line 4: '20201232' in column"),
    untimed({"time": "1|2"}, '--time-format soon: "soon" is not a unit', "--time-format soon"),
    untimed({"time": "1|2"}, "cannot be read as %Q", "--time-format %Q"),
    *(
        timed({heading: [1, 2, 3, 14, 15, 16]}, unit, gaps, STEPS)
        for heading in ("index", "", "period", "time (ms)")
        for unit, gaps in ((None, [1, 1, 11, 1, 1]), ("row", [1] * 5))
    ),
    timed({"period": [1, 4, 5, 9]}, None, [3, 1, 4], STEPS),
    read_as(measured([5, 2, 7, 3], [3, 1, 4]), "index,flow\n1,5\n4,2\n5,7\n9,3\n", model=STEPS),
    refused(ANY_OF, "cases,temperature\n1,5\n4,2\n5,7\n9,3\n", model=STEPS),
    untimed({"round": [1, 2, 4], "frame": [1, 3, 4]}, 'columns "round", "frame"', "", STEPS),
]

DAYS = pd.to_datetime(["2020-11-01", "2020-12-01", "2021-02-01"])
HOURS = pd.to_datetime(["2020-12-31 23:00", "2020-12-31 23:30", "2021-01-01 23:45"])
SEVERAL_COLUMNS = [
    *(
        timed(columns, unit, gaps, model)
        for model in (WALK, STEPS)
        for columns, unit, gaps in (
            ({"year": DAYS.year, "month": DAYS.month}, None, [1, 2]),
            ({"Month": DAYS.strftime("%b"), "Year": 1.0 * DAYS.year}, None, [1, 2]),
            ({"year": [2020, 2020, 2021], "quarter": "Q3|Q4|Q2"}, None, [1, 2]),
            ({"year": [2019, 2020, 2022], "month": 6}, None, [1, 2]),
            ({"year": 2020, "month": [1, 2, 3], "day": [31, 1, 1]}, "day", [1, 29]),
            ({"date": HOURS.date, "time": HOURS.strftime("%H:%M")}, "min", [30, 1455]),
            (
                {"Date": HOURS.strftime("%d/%m/%Y"), "Time": HOURS.strftime("%H.%M.%S")},
                "min",
                [30, 1455],
            ),
            ({"date": HOURS.strftime("%Y%m%d"), "hour (UTC)": [22, 24, 3]}, "h", [2, 3]),
            ({"date": HOURS.date, "hour": [22, 23, 23], "minute": HOURS.minute}, "min", [90, 1455]),
            ({"date": HOURS.date, "hour": HOURS.hour, "min": HOURS.minute}, "min", [30, 1455]),
            ({"day": [1, 1, 3], "hour": [2, 8, 20]}, "h", [6, 60]),
            ({"elapsed": HOURS - HOURS[0], "month": HOURS.month}, "min", [30, 1455]),
            ({"stamp": HOURS, "year": HOURS.year, "hour": HOURS.hour}, "min", [30, 1455]),
        )
    ),
    *(
        case
        for answer, gaps in (("", [1, 1]), (" --time min", [1.5, 0.5]))
        for case in timed_once_asked(
            {"date": "2021-03-01", "hour": [1, 2, 3], "min": [3, 33, 3]},
            "h",
            'perhaps also in "min". Give each of its columns to --time',
            f"--time date --time hour{answer}",
            gaps,
        )
    ),
    timed({"date": "2021-03-01", "hour": [1, 2, 3], "min": [3, 73, -2]}, "h", [1, 1], says='"min"'),
    *timed_once_asked(
        {"date": HOURS.date, "time": [30, 845, 900]},
        "min",
        'any of the columns "date", "time"',
        "--time date --time time",
        [495, 1455],
    ),
    read_as(
        apart([1, 2]),
        with_y({"a": DAYS.year, "b": DAYS.month}).removeprefix("a,b,y\n"),
        f"{M} --time 1 --time 2",
    ),
    *timed_once_asked(
        {"date": HOURS.date, "start": "1:00|2:00|3:00", "end": "2:00|3:00|4:00"},
        None,
        'any of the columns "date", "start", "end"',
        "--time-unit row",
        [1, 1],
        STEPS,
    ),
    *timed_once_asked(
        {"year": [2020, 2021, 2021], "week": [52, 1, 2]},
        None,
        'column "week" tells them apart.*--time-unit row',
        "--time-unit row",
        [1, 1],
        STEPS,
    ),
    untimed({"year": 2020, "week": [1, 2]}, "do not make one time", "--time year --time week"),
    untimed({"site": "A|A|B|B", "t": "1|2|1|2"}, 'line 4: has the time 1 of line 2, but .*"site"'),
    timed({"": [0, 1, 2], "t": [1, 1, 2]}, None, [0, 1], STEPS),
    timed({"year": 2020, "slot": [1, 2, 3]}, "row", [1, 1], STEPS),
]

RECORDS = {
    "texts": TEXTS,
    "lines": LINES,
    "binary": BINARY,
    "numbers": NUMBERS,
    "missing": MISSING,
    "markers": MARKERS,
    "columns": COLUMNS,
    "even times": EVEN_TIMES,
    "dates": DATES,
    "bare numbers": BARE_NUMBERS,
    "several columns": SEVERAL_COLUMNS,
}
