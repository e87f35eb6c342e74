"""The invariants of time in a record."""

import datetime as dt
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy.io import savemat

import ratestudy as rs
from ratestudy.records.layout import Layout
from ratestudy.records.record import load_record
from tests.support import cli, write_study

pytestmark = pytest.mark.usefixtures("as_the_command")
VALUES = [0.5, 0.7, -0.1, 1.2, 0.9, 0.3]
STEPS = st.lists(st.integers(1, 12), min_size=1, max_size=6)


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    """Reads a text, or columns to which a column y is added."""
    file = tmp_path_factory.mktemp("timing") / "r.csv"

    def read(table, d2=1, discrete=True, **layout):
        if not isinstance(table, str):
            frame = pd.DataFrame(table)
            table = frame.assign(y=np.sin(1 + np.arange(len(frame)))).to_csv(index=False)
        file.write_text(table)
        return load_record(file, d2, Layout(measurements=True, discrete=discrete, **layout))

    return read


def gaps(record):
    return record.observed.gaps[1:].tolist()


def said(record):
    return " ".join(record.notes)


CLOCKS = ["%H:%M:%S.%f", "%H.%M", "%H.%M.%S", "%H:%M:%S:{ms}", "%H%M%S", "%Hh%M", "%H-%M-%S"]
CLOCKS += ["%I:%M %p", "%H:%M%z", "%H", "%H:%M.%S", "%H:%M:%S-{ms}", "%H:%M:%S {ms}", "%H,%M"]


@settings(max_examples=300)
@given(
    st.datetimes(dt.datetime(1990, 1, 1), dt.datetime(2030, 1, 1), timezones=st.just(dt.UTC)),
    st.sampled_from(["%Y-%m-%d ", "%a %d %b %Y ", "%Y/%m/%dT", ""]),
    st.sampled_from(CLOCKS),
    st.data(),
)
def test_every_digit_of_a_time_counts_or_the_cell_is_refused(load, moment, day, clock, data):
    cell = moment.strftime((day + clock).replace("{ms}", f"{moment.microsecond // 1000:03}"))
    place = data.draw(st.sampled_from([found.start() for found in re.finditer(r"\d", cell)]))
    digit = data.draw(st.sampled_from("0123456789".replace(cell[place], "")))
    changed = cell[:place] + digit + cell[place + 1 :]
    assume(not re.search("00:.. [AP]M", changed))  # which is 12:00, as people write it
    try:
        record = load({"time": [cell, changed]}, discrete=False)
    except rs.InputError:
        return
    assert gaps(record) != [0]


@given(
    st.sampled_from(["2020-12-13 08:15:30", "08:15:30", "2020-12"]), st.text("x0 :;.-/", max_size=4)
)
def test_nothing_after_a_time_is_passed_over(load, time, end):
    assume(end.strip() and not re.fullmatch(r"\.0+|:000| ?-0+(:00)?", end.rstrip()))
    with pytest.raises(rs.InputError):
        load({"time": [time, time, time + end]}, discrete=False)


NAMES = ["t", "time", "Date", "day", "days", "hour", "minute", "week", "month", "year", "step", "k"]


@given(STEPS, st.integers(0, 3000), st.sampled_from(NAMES), st.booleans())
def test_a_heading_does_not_change_what_its_values_mean(load, steps, start, name, discrete):
    steps = [1, *steps]
    times = np.cumsum([start, *steps])
    chosen = {} if discrete else {"time": name}
    assert gaps(load({name: times}, discrete=discrete, **chosen)) == steps


@pytest.mark.parametrize("name", ["index", "", "period", "time (ms)"])
def test_a_gap_in_any_count_of_steps_is_a_missing_step(load, name):
    columns = {name: [1, 2, 3, 14, 15, 16]}
    assert gaps(load(columns)) == [1, 1, 11, 1, 1]
    assert gaps(load(columns, time_unit="row")) == [1] * 5


def test_times_with_no_heading_still_count_once_the_values_are_chosen(load):
    with pytest.raises(rs.InputError, match="Choose with --y"):
        load("1 0.5\n2 0.7\n9 0.1\n")
    assert gaps(load("1 0.5\n2 0.7\n9 0.1\n", y=["2"])) == [1, 7]


def test_two_counts_that_disagree_are_refused(load):
    with pytest.raises(rs.InputError, match='counted by any of the columns "step", "frame"'):
        load({"step": [1, 2, 4], "frame": [1, 3, 4]})


MONTHS = pd.to_datetime(["2020-11-01", "2020-12-01", "2021-02-01"])
HOURS = pd.to_datetime(["2020-12-31 22:00", "2020-12-31 23:30", "2021-01-01 23:45"])


@pytest.mark.parametrize(
    ("columns", "unit", "expected"),
    [
        ({"year": MONTHS.year, "month": MONTHS.month}, None, [1, 2]),
        ({"Month": MONTHS.strftime("%b"), "Year": 1.0 * MONTHS.year}, None, [1, 2]),
        ({"year": [2020, 2020, 2021], "quarter": ["Q3", "Q4", "Q2"]}, None, [1, 2]),
        ({"year": [2019, 2020, 2022], "month": 6}, None, [1, 2]),
        ({"year": 2020, "month": [1, 2, 3], "day": [31, 1, 1]}, "day", [1, 29]),
        ({"date": HOURS.date, "time": HOURS.strftime("%H:%M")}, "min", [90, 1455]),
        (
            {"Date": HOURS.strftime("%d/%m/%Y"), "Time": HOURS.strftime("%H.%M.%S")},
            "min",
            [90, 1455],
        ),
        ({"date": HOURS.strftime("%Y%m%d"), "hour (UTC)": [22, 24, 3]}, "h", [2, 3]),
        ({"date": HOURS.date, "hour": HOURS.hour, "min": HOURS.minute}, "min", [90, 1455]),
        ({"elapsed": HOURS - HOURS[0], "month": HOURS.month}, "min", [90, 1455]),
        ({"stamp": HOURS, "year": HOURS.year, "hour": HOURS.hour}, "min", [90, 1455]),
    ],
)
@pytest.mark.parametrize("discrete", [False, True])
def test_a_time_in_several_columns_is_joined(load, columns, unit, expected, discrete):
    assert gaps(load(columns, discrete=discrete, time_unit=unit)) == expected


@pytest.mark.parametrize(
    "columns",
    [
        {"day": [1, 2, 3], "hour": [2, 8, 20]},
        {"year": [2020, 2021, 2022], "week": [52, 1, 30]},
        {"date": HOURS.date, "start": ["1:00", "2:00", "3:00"], "end": ["2:00", "3:00", "4:00"]},
    ],
)
def test_no_part_of_a_time_is_left_out(load, columns):
    with pytest.raises(rs.InputError, match="is spread over the columns") as refusal:
        load(columns)
    assert not re.search("--time(?!-unit row)", str(refusal.value))
    assert gaps(load(columns, time_unit="row")) == [1, 1]


@pytest.mark.parametrize("header", ["date time y", "time y"])
def test_a_date_and_a_time_between_spaces(load, header):
    text = f"{header}\n2020-01-01 08:00 0.5\n2020-01-02 09:30 0.7\n"
    assert gaps(load(text, discrete=False, time_unit="h")) == [25.5]


def test_a_column_named_for_a_unit_may_be_what_is_observed(load):
    record = load("year,day\n2001,97\n2002,91\n2003,102\n")
    assert record.observed.increments[:, 0].tolist() == [97, 91, 102]


@given(
    st.lists(st.tuples(st.integers(0, 1), st.sampled_from("AB")), min_size=1, max_size=6),
    st.sampled_from(["ticker", "sensor id", "flag", "x"]),
    st.sampled_from([1, np.datetime64("2020-01-01")]),
    st.booleans(),
)
def test_rows_share_a_time_only_if_nothing_tells_them_apart(load, rows, name, first, discrete):
    steps = [1, *(step for step, _ in rows)]
    columns = {"time": first + np.cumsum([0, *steps]), name: ["A", "A", *(key for _, key in rows)]}
    options = {"discrete": discrete, "time_unit": None if discrete else "day"}
    if (pd.DataFrame(columns).groupby("time")[name].nunique() > 1).any():
        with pytest.raises(rs.InputError, match=f'column "{name}" tells them apart'):
            load(columns, **options)
    else:
        assert f'Not used: column "{name}".' in said(load(columns, **options))
    assert gaps(load(columns, pool=[name], **options)) == steps


def test_series_one_after_the_other_are_told_apart_and_an_index_is_not(load):
    with pytest.raises(rs.InputError, match='line 4: has the time 1 of line 2, but column "site"'):
        load({"site": list("AABB"), "t": [1, 2, 1, 2]})
    assert gaps(load({"": [0, 1, 2], "t": [1, 1, 2]})) == [0, 1]
    assert gaps(load({"year": 2020, "slot": [1, 2, 3]}, time_unit="row")) == [1, 1]


@given(
    st.integers(1, 7),
    st.integers(2, 30),
    st.sampled_from([1, 0.25, np.timedelta64(1, "D")]),
    st.booleans(),
)
def test_a_gap_is_named(load, place, length, spacing, discrete):
    start = np.datetime64("2020-03-01") if isinstance(spacing, np.timedelta64) else 5
    counts = np.arange(8)
    assert "gap" not in said(load({"time": start + spacing * counts}, discrete=discrete))
    times = start + spacing * (counts + (length - 1) * (counts >= place))
    record = load({"time": times}, discrete=discrete)
    assert f"a gap from {times[place - 1]} to {times[place]}." in said(record)


def test_many_gaps_are_counted_and_the_longest_named(load):
    days = pd.bdate_range("2024-01-01", periods=40).delete(range(12, 20))
    record = load({"date": days})
    assert gaps(record) == [1] * 31
    assert re.search("6 gaps.* 2024-01-16 to 2024-01-29.*No step is added", said(record))


@settings(max_examples=150)
@given(
    st.dates(dt.date(2001, 1, 1), dt.date(2012, 1, 1)),
    st.lists(st.sampled_from([1, 31, 365]), min_size=1, max_size=4),
    st.sampled_from(["%d/%m/%y", "%m/%d/%y", "%y/%m/%d", "%d-%b-%y", "%y-%b-%d", "%m-%d-%Y"]),
)
def test_dates_in_doubt_come_with_advice_that_reads_them_rightly(load, first, days, form):
    dates = [first + dt.timedelta(int(day)) for day in np.cumsum([0, *days])]
    cells = [f"{date:{form}}" for date in dates]
    try:
        record = load({"date": cells}, time_unit="day")
    except rs.InputError as error:
        meant = dates[int(re.search(r"line (\d+)", str(error))[1]) - 2]
        advice = re.search(rf'"([^"]+)" if it is {meant.day} {meant:%B %Y}', str(error))
        record = load({advice[1]: cells}, time_unit="day")
    assert gaps(record) == days


@pytest.mark.parametrize(
    "save",
    [
        lambda frame, file: frame.to_csv(file, index=False),
        lambda frame, file: frame.to_csv(file, index=False, na_rep="."),
        lambda frame, file: frame.assign(x=frame.y).to_csv(file, index=False),
        lambda frame, file: frame.to_csv(file, index=False, sep=";", decimal=","),
        lambda frame, file: frame.to_excel(file.with_suffix(".xlsx"), index=False),
        lambda frame, file: file.write_text(frame.to_csv(index=False).replace('""', "")),
    ],
    ids=["pandas", "a dot", "two columns", "decimal commas", "a workbook", "an empty line"],
)
@pytest.mark.parametrize("lost", [0, 2])
def test_a_missing_value_keeps_its_step(save, lost, tmp_path):
    values = np.where(np.arange(6) == lost, np.nan, VALUES)
    save(pd.DataFrame({"y": values}), tmp_path / "r.csv")
    (file,) = tmp_path.iterdir()
    with pytest.raises(rs.InputError, match=f"line {lost + 2}: .*--missing skip"):
        load_record(file, 1, Layout(measurements=True, discrete=True))
    observed = load_record(
        file, 1, Layout(measurements=True, discrete=True, skip_missing=True)
    ).observed
    assert observed.increments[:, 0].tolist() == np.nan_to_num(values).tolist()
    assert np.flatnonzero(observed.missing).tolist() == [lost]


@pytest.mark.parametrize(
    "text", ["y\n\n1.5\n\n2\n\n3\n", "y\n1.5\n2\n3\n\n\n", "x,y\n0,1.5\n\n0,2\n0,3"]
)
def test_lines_that_are_only_spacing_are_no_steps(load, text):
    assert load(text).observed.increments[:, 0].tolist() == [1.5, 2, 3]


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0,5\n0,7\n1,2\n", "commas may mark decimals or separate two columns"),
        ("people\n101,5\n103,2\n110,7\n", "commas may mark decimals or separate two columns"),
        ("flow\n0,5\n1\n-0,1\n", "commas may mark decimals or separate two columns"),
        ("t,return\n1,0.5%\n2,0.7%\n", "line 2: '0.5%' in column \"return\" is not a number: .*%"),
        ("day,y\n1,\n2,\n", 'line 2: the cell in column "y" is empty'),
        ("t,y,volume\n1,0.5%,3\n2,0.7%,5\n", "line 2: '0.5%' in column \"y\" is not a number"),
    ],
)
def test_values_that_cannot_be_read_get_their_own_cause(load, text, cause, discrete):
    with pytest.raises(rs.InputError, match=cause) as refusal:
        load(text, discrete=discrete)
    assert "--y" not in str(refusal.value)


def test_counts_are_observations(load):
    assert load("week,count\n1,3\n2,1\n3,4\n").observed.increments[:, 0].tolist() == [3, 1, 4]


def test_what_matlab_keeps_for_itself_is_no_data(tmp_path):
    savemat(tmp_path / "r.mat", {"XXfunction_workspace__": np.arange(9, dtype=np.uint8)})
    content = (tmp_path / "r.mat").read_bytes()
    (tmp_path / "r.mat").write_bytes(content.replace(b"XXfunction", b"__function"))
    with pytest.raises(rs.InputError, match="must hold one matrix"):
        load_record(tmp_path / "r.mat", 1, Layout(measurements=True, discrete=True))


@pytest.mark.parametrize(
    ("times", "flags", "expected"),
    [
        ({"year": [2020] * 3 + [2021] * 3, "month": [10, 11, 12, 1, 2, 3]}, [], -6.084547),
        ({"day": [1, 2, 3, 14, 15, 16]}, [], -6.110589),
        ({"year": [2020] * 3 + [2021] * 3, "site": list("ABCABC")}, ["--pool", "site"], -5.343736),
    ],
)
def test_known_likelihoods(times, flags, expected, tmp_path, monkeypatch):
    """They are from a separate Kalman filter."""
    monkeypatch.setattr("ratestudy.records.command.render", lambda figure: {})
    model = {
        "horizon": 10,
        "prior": {"kind": "normal", "mean": 0, "std": 1},
        "signal": {"kind": "discrete", "sigma": 0.5, "map": {"kind": "linear", "matrix": 0.9}},
        "sensors": [{"kind": "linear", "gain": 1, "noise": 0.5}],
    }
    study = write_study(tmp_path, {"model": model, "sweep": None})
    pd.DataFrame(times | {"y": VALUES}).to_csv(tmp_path / "r.csv", index=False)
    result = cli("filter", study, tmp_path / "r.csv", "--out", tmp_path / "out", *flags)
    assert f"Log-likelihood: {expected}" in result.stdout
