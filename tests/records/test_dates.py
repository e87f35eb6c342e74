"""Dates, periods and units of time, against the gaps that they mean."""

import datetime as dt
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ratestudy as rs
from ratestudy.records.record import Layout, load_record
from tests.support import DOUBLE_WELL, cli, write_study

pytestmark = pytest.mark.usefixtures("as_the_command")


def load(folder, heading, times, unit, save=pd.DataFrame.to_csv, **options):
    frame = pd.DataFrame({heading: times, "y": np.sin(np.arange(len(times)))})
    with (folder / "r").open("wb") as file:
        save(frame, file, index=False, **options)
    return load_record(folder / "r", 1, Layout(measurements=True, time_unit=unit))


def gaps(record):
    observed = record.observed
    return np.diff([observed.time_of(k + 1) for k in range(observed.steps)]).tolist()


@pytest.mark.parametrize(
    ("heading", "times", "unit", "expected"),
    [
        ("date", "20201220|20201227|20210110", "week", [1, 2]),
        ("when", "20201230|20201231|20210101", "day", [1, 1]),
        ("t", "2020123122|2020123123|2021010101", "h", [1, 2]),
        ("time", "202012312330|202101010015", "min", [45]),
        ("time", "1609459200|1609462800", "h", [1]),
        ("time (ms)", "20201220|20201227", "ms", [7]),
        ("date", "202011|202012|202102", "month", [1, 2]),
        ("time", "200000|200010|200020", None, [10, 10]),
        ("time", "2020-01|2020-02|2020-04", "month", [1, 2]),
        ("time", "Nov 1999|December 1999|Jan-2001", "month", [1, 13]),
        ("time", "Nov-99|Dec-99|Feb-00", "month", [1, 2]),
        ("time", "1999M11|2000M01", "month", [2]),
        ("period", "1974Q3|1974Q4|1975Q2", "year", [0.25, 0.5]),
        ("period", "Q4 1974|Q1 1975", None, [1]),
        ("DATE", "Jan-1-1995|Feb-1-1995|Mar-1-1995", "day", [31, 28]),
        ("date", "12/25/99|1/1/00|1/15/00", "week", [1, 2]),
        ("date", "3/29/58|3/29/79|3/29/01", "day", [7670, 8036]),
        ("date", "28-Feb-99|01-Mar-00", "day", [367]),
        ("date (dd/mm/yyyy)", "01/02/2025|01/03/2025", "day", [28]),
        ("date (mm/dd/yyyy)", "01/02/2025|01/03/2025", "day", [1]),
        ("date", "1500-01-01|1900-01-01|2300-01-01", "day", [146_097, 146_097]),
        ("time", "08:00|08:30|10:00", "h", [0.5, 1.5]),
        ("time (mm:ss)", "08:00|08:30", "s", [30]),
        ("time", "11:30 AM|12:15 PM|1:00 PM", "min", [45, 45]),
        ("time (UTC)", "2021-03-28 01:00+01:00|2021-03-28 04:00+02:00", "h", [2]),
        ("time", "2021-03-28 01:00 GMT+1|2021-03-28 04:00 GMT+2", "h", [2]),
        ("time", "2021-01-01 00:00:00.000000001|2021-01-01 00:00:00.000000004", "ns", [3]),
        ("time", "13.12.2020 10.00|13.12.2020 10.15|13.12.2020 11.00.30", "min", [15, 45.5]),
        ("time", "2020-12-13 08:00:00:750|2020-12-13 08:00:01:000", "ms", [250]),
        ("time", "08:00:00:750|08:00:01:000", "ms", [250]),
        ("time", "2020-12-13_08-15-00|2020-12-13_08-45-30", "min", [30.5]),
        ("time", "2020-12-13 8h|2020-12-13 10h15|2020-12-13 24:00", "h", [2.25, 13.75]),
        ("time", "2020-12-13 11 am|2020-12-13 1:30 p.m.", "h", [2.5]),
        ("time", "2020-12-13T0800-0330|2020-12-13T12Z", "h", [0.5]),
        ("time", "2020-12-13t08:00z|2020-12-13 10:00+01:00:00", "h", [1]),
        ("time", "2020-12-13 08:00 ET|2020-12-13 10:00 ET", "h", [2]),
        ("date", "12/31/99|1/1/2000", "day", [1]),
        ("date", "30-Dec-20|31-Dec-20|01-Jan-21", "day", [1, 1]),
        ("date", "Sun 13/12/20|Mon 14/12/20", "day", [1]),
        ("date (yy-mmm-dd)", "13-Dec-20|14-Dec-20", "day", [365]),
        ("date (mmm-yy)", "Jan-20|Jan-21", "month", [12]),
        ("day", "1|2|3", "day", [1, 1]),
        ("day", "1|2|3", "h", [24, 24]),
        ("month", "1|2|3", None, [1, 1]),
        ("year", "1871|1872", None, [1]),
        ("year", "1871|1872", "month", [12]),
        ("Time (yr)", "1|3", "day", [730.5]),
        ("t/ps", "1000|3000", "ns", [2]),
        ("seconds of day", "60|180", "min", [2]),
        ("time (days since 1900-01-01)", "7|21", "week", [2]),
    ],
)
def test_times_are_read_as_they_are_meant(heading, times, unit, expected, tmp_path):
    assert gaps(load(tmp_path, heading, times.split("|"), unit)) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("heading", "times", "cause"),
    [
        ("Time (ticks)", "1|2", '"ticks" is not a unit of time'),
        ("Time (10 ms)", "1|2", '"10 ms" is not a unit of time'),
        ("t_100ns", "1|2", "its unit has a factor"),
        ("time [m]", "1|2", '"m" is not a unit of time'),
        ("time (hhmm)", "830|900", "line 2: '830' in column"),
        ("time", "20201230|20201231|20201232", "line 4: '20201232' in column"),
        ("date", "13122020|20122020", "line 2: '13122020' in column"),
        ("date", "20-12-13|20-12-20", "may have the day or the year first"),
        ("date", "13/12/20|14/12/20", '"date (yy/mm/dd)" if it is 20 December 2013'),
        ("date", "13-Dec-20|14-Dec-20", "may have the day or the year first"),
        ("date", "Jan-05|Feb-12", "may end in a day or in a year"),
        ("date", "Sun 2020-12-13|Tue 2020-12-14", "falls on a Monday"),
        ("time", "10.15.10|10.15.20", "may be a date or a time of day"),
        ("time", "11:00 AM|13:00 AM", "is not a time of day"),
        ("time", "2020-12-13 10.0|2020-12-13 10.5", "is not a date or a time"),
        ("time", "2020-12-13 08:00.5|2020-12-13 08:01.5", "is not a date or a time"),
        ("time", "2020-12-13 08-00|2020-12-13 08-15", "is not a date or a time"),
        ("time", "2020-12-13 08:00:00:12|2020-12-13 08:00:00:24", "is not a date or a time"),
        ("date", "Jan-20|Jan-21", "may end in a day or in a year"),
        ("date", "2020-12|2020-13", "line 3: '2020-13' in column \"date\" is not a month"),
        ("date", "2021-03-28 01:00 CET|2021-03-28 04:00 CEST", "another time zone"),
        ("date", "gestern|heute", "line 2: 'gestern' in column \"date\" is not a date"),
    ],
)
def test_times_in_doubt_are_refused_with_their_cause(heading, times, cause, tmp_path):
    with pytest.raises(rs.InputError, match=re.escape(cause)):
        load(tmp_path, heading, times.split("|"), "day")


@pytest.mark.parametrize(
    "saved", [{"encoding": "utf-8"}, {"encoding": "cp1252"}, {"save": pd.DataFrame.to_excel}]
)
def test_microseconds_however_they_were_saved(saved, tmp_path):
    record = load(tmp_path, "Time (\N{MICRO SIGN}s)", [100, 300], "ms", **saved)
    assert gaps(record) == pytest.approx([0.2])


@given(
    st.dates(dt.date(1902, 1, 1), dt.date(2040, 1, 1)),
    st.lists(st.integers(1, 900), min_size=1, max_size=8),
    st.sampled_from(
        ["%Y%m%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%y", "%y-%m-%d", "%b-%d-%Y", "%d %B %Y"]
    ),
)
def test_dates_are_read_rightly_or_refused_as_ambiguous(tmp_path_factory, first, days, form):
    dates = [first + dt.timedelta(int(day)) for day in np.cumsum([0, *days])]
    try:
        record = load(tmp_path_factory.mktemp("d"), "date", [f"{d:{form}}" for d in dates], "day")
    except rs.InputError as error:
        assert re.search("may (have the|be a date or)", str(error))
        assert form[1] in "dmy" and "B" not in form
    else:
        assert gaps(record) == pytest.approx(days)


def test_a_record_past_the_limit_on_steps_is_refused_with_its_remedy(tmp_path, monkeypatch):
    monkeypatch.setattr("ratestudy.records.command.render", lambda figure: {})
    signal = {"kind": "diffusion", "sigma": 0.5, "drift": DOUBLE_WELL}
    study = write_study(tmp_path, {"model.signal": signal, "model.prior.std": 0.5})
    (tmp_path / "y.csv").write_text("date,y\n2020-01-01,0\n2020-01-31,0.5\n")
    command = "filter", study, tmp_path / "y.csv", "--measurements", "--out", tmp_path / "out"
    refused = cli(*command)
    assert refused.exit_code == 2 and re.search("past the limit.*--time-unit", refused.stderr)
    assert "1 month (--time-unit)" in cli(*command, "--time-unit", "month").stdout


def test_a_unit_that_converts_nothing_is_said_to(tmp_path):
    record = load(tmp_path, "time", [1, 2], "week")
    assert "none to convert to --time-unit week" in record.notes[0]
