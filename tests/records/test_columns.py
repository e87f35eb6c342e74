"""Which columns are read, on which clock, and from which kinds of file."""

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

import ratestudy as rs
from ratestudy.records.record import Layout, load_record

pytestmark = pytest.mark.usefixtures("as_the_command")

TIMES = np.arange(9) / 8
STEPS = np.array([0.5, -0.75, 1.75, -0.5, 0.25, 0.125, -1, 2])
Y = np.r_[0, STEPS.cumsum()]
COUNT, OTHER = np.arange(9), np.sin(np.arange(9.0))
START = pd.Timestamp("2025-03-01 10:00")
STAMPS = START + pd.to_timedelta(TIMES, unit="s")


def load(tmp_path, columns, d2=1, **layout):
    pd.DataFrame(columns).to_csv(tmp_path / "r.csv", index=False)
    return load_record(tmp_path / "r.csv", d2, Layout(**layout))


def assert_clean(record, epsilon=0.125):
    assert record.observed.epsilon == epsilon and not record.observed.missing.any()
    assert record.observed.increments[:, 0] == pytest.approx(STEPS)


@pytest.mark.parametrize(
    "columns",
    [
        {"step": COUNT, "seconds": TIMES, "y": Y},
        {"number of the row": COUNT, "when": TIMES, "y": Y},
        {"obs": COUNT + 1, "time": TIMES, "value": Y},
        {"time": TIMES, "y error": OTHER, "value": Y},
        {"time": TIMES, "y (std)": OTHER, "reading (V)": Y, "remark": "fine"},
        {"t": TIMES, "x_true": OTHER, "y_true": OTHER, "y_obs": Y},
        {"t": TIMES, "dy": OTHER, "Y(t)": Y},
        {"Time (ms)": 1000 * TIMES, "y": Y},
        {"elapsedMicros": 1e6 * TIMES + 17, "y": Y},
        {"t [min]": TIMES / 60, "y": Y},
        {"time": TIMES + 10, "y": Y + 4},
        {"time": TIMES - 0.5, "y": Y},
        {"time": TIMES[::-1], "y": Y[::-1]},
        {"time": TIMES + 1e-3 * OTHER, "y": Y},
        {"y": Y, "timestamp": 1740823200 + TIMES},
        {"y": Y, "timestamp": 1740823200 * 10**9 + 125 * 10**6 * COUNT},
        {"when": STAMPS, "y": Y},
        {"date": 45717.4 + TIMES / 86400, "y": Y},
        {"when": STAMPS.strftime("%B %d, %Y %H:%M:%S.%f"), "y": Y},
        {"when": STAMPS.tz_localize("Europe/Paris"), "y": Y},
        {"when": STAMPS.strftime("%Y-%m-%dT%H:%M:%S.%fZ"), "y": Y},
        {"when": STAMPS.strftime("%d-%b-%Y %H:%M:%S.%f"), "y": Y},
        {"when": STAMPS.strftime("%d/%m/%Y %H:%M:%S.%f"), "y": Y},
        {"when": STAMPS.strftime("%H:%M:%S.%f"), "y": Y},
        {"when": STAMPS - START, "y": Y},
    ],
    ids=lambda columns: ",".join(columns),
)
def test_columns_and_clocks(columns, tmp_path):
    assert_clean(load(tmp_path, columns))


@pytest.mark.parametrize(
    "name, times",
    [
        ("when", START + pd.to_timedelta(TIMES, unit="h")),
        ("t (min)", 60 * TIMES),
        ("date", 45717 + TIMES / 24),
        ("timestamp", 1740823200_000 + 3600_000 * TIMES),
    ],
)
def test_every_kind_of_clock_is_converted_to_the_models_unit(name, times, tmp_path):
    assert_clean(load(tmp_path, {name: times, "y": Y}, time_unit="h"))


@pytest.mark.parametrize(
    "columns, message, choice",
    [
        ({"time": TIMES, "a": Y, "b": OTHER}, 'columns "a", "b". Choose with --y', {"y": ["A"]}),
        ({"time": TIMES, "y": Y, "y_obs": OTHER}, '"y", "y_obs"', {"y": ["2"]}),
        ({"time": TIMES, "y_err": Y}, "too few columns", {"y": ["y_err"]}),
        (
            {"t": TIMES, "clock": 2 * TIMES, "y": Y},
            '"t", "clock". Choose one with --time',
            {"time": "t"},
        ),
        ({"a": TIMES, "b": 2 * TIMES, "y": Y}, '"a", "b"', {"time": "a"}),
        ({"step": TIMES, "y": Y}, "may only count the rows", {"time": "step"}),
        ({"time (h)": TIMES, "y": Y}, "450 apart.*--time-unit", {"time_unit": "h"}),
        ({"time": TIMES, "delta_y": np.r_[0, STEPS]}, "pass --increments", {"increments": True}),
        ({"time": TIMES, "ΔY": np.r_[np.nan, STEPS]}, "pass --increments", {"increments": True}),
        ({"time": TIMES[1:] + 5, "dy": STEPS}, "pass --increments", {"increments": True}),
    ],
)
def test_what_is_in_doubt_is_refused_and_can_be_chosen(columns, message, choice, tmp_path):
    with pytest.raises(rs.InputError, match=message):
        load(tmp_path, columns)
    assert_clean(load(tmp_path, columns, **choice))


@pytest.mark.parametrize(
    "columns, layout, message",
    [
        ({"": COUNT, "y": Y}, {}, "may only count the rows"),
        ({"t": TIMES, "y": Y}, {"time": "when"}, 'no such column.*"t", "y"'),
        ({"t": TIMES, "y": Y}, {"time": "t", "y": ["t"]}, "both --time and --y"),
        ({"t": TIMES, "y": Y}, {"y": ["t", "y"]}, "must name 1"),
        ({"t": TIMES, "y": Y}, {"time_unit": "hourz"}, "--time-unit hourz"),
        ({"t": TIMES + 0.02 * OTHER, "y": Y}, {}, "uneven spacing"),
        ({"t": [f"0{k + 1}/02/2025" for k in COUNT], "y": Y}, {}, "day or the month first"),
        ({"t": [*STAMPS[:8], "2025-03-41 10:00"], "y": Y}, {}, "line 10: .* is not a date"),
        ({"t": TIMES, "y": np.r_[Y[:8], np.nan]}, {}, "line 10: .*--missing skip"),
        ({"t": np.delete(TIMES, 4), "y": Y[:8]}, {}, "line 6: a gap.*--missing skip"),
    ],
)
def test_refusals(columns, layout, message, tmp_path):
    with pytest.raises(rs.InputError, match=message):
        load(tmp_path, columns, **layout)


def r_table(path):
    rows = [f'"{k + 1}" {stamp} {y}' for k, (stamp, y) in enumerate(zip(STAMPS, Y, strict=True))]
    path.write_text("\n".join(['"time" "y"', *rows]))


def in_binary(save):
    def write(path):
        with path.open("wb") as file:
            save(file)

    return write


MATRIX, FRAME = np.c_[TIMES, Y], pd.DataFrame({"time": TIMES, "y": Y})
SAVERS = {
    "savetxt": lambda path: np.savetxt(path, MATRIX),
    "savetxt, names": lambda path: np.savetxt(path, np.c_[Y, TIMES], header="y time"),
    "savetxt, names with commas": lambda path: np.savetxt(path, np.c_[Y, TIMES], header="y, time"),
    "savetxt, prose": lambda path: np.savetxt(
        path, MATRIX, header="Second run\nof the time series, 1 2"
    ),
    "npy": in_binary(lambda file: np.save(file, MATRIX)),
    "npz": in_binary(lambda file: np.savez(file, y=Y, t=TIMES)),
    "frame": FRAME.to_csv,
    "series": pd.Series(Y, TIMES).to_csv,
    "frame of an array": pd.DataFrame(MATRIX).to_csv,
    "excel": in_binary(lambda file: FRAME.to_excel(file, engine="openpyxl")),
    "excel, dates": in_binary(
        lambda file: FRAME.assign(time=STAMPS).to_excel(file, engine="openpyxl", startrow=2)
    ),
    "write.table": r_table,
    "mat": in_binary(lambda file: savemat(file, {"t": TIMES, "y": Y, "gain": 2})),
    "mat, matrix": in_binary(lambda file: savemat(file, {"data": MATRIX})),
    "units below names": lambda path: path.write_text(
        FRAME.assign(time=1000 * TIMES).to_csv(index=False).replace("y\n", "y\nms,V\n")
    ),
}


@pytest.mark.parametrize("save", SAVERS.values(), ids=SAVERS)
def test_what_programs_save_by_default(save, tmp_path):
    save(tmp_path / "r")
    assert_clean(load_record(tmp_path / "r", 1, Layout()))


def test_a_counter_before_unnamed_times_is_not_taken_for_them(tmp_path):
    np.savetxt(tmp_path / "r", np.c_[COUNT, TIMES, Y])
    with pytest.raises(rs.InputError, match="columns 1, 2"):
        load_record(tmp_path / "r", 2, Layout())


@pytest.mark.parametrize("content", [b"PK\x03\x04broken", b"\xd0\xcf\x11\xe0old", b"MATLAB 7.3"])
def test_binary_files_that_cannot_be_read(content, tmp_path):
    (tmp_path / "r").write_bytes(content)
    with pytest.raises(rs.InputError, match=r"cannot be read as a table|save it as"):
        load_record(tmp_path / "r", 1, Layout())


@pytest.mark.parametrize("start", [0, 1000])
@pytest.mark.parametrize("kind", [np.float32, float])
def test_single_precision_times(start, kind, tmp_path):
    times = (np.float32(start) + np.arange(9, dtype=np.float32) * np.float32(0.1)).astype(kind)
    assert_clean(load(tmp_path, {"t": times, "y": Y}), 0.1)


def test_missing_samples_and_the_records_own_clock(tmp_path):
    kept = np.delete(COUNT, 3)
    record = load(tmp_path, {"when": STAMPS[kept], "y": Y[kept]}, skip_missing=True)
    assert np.flatnonzero(record.observed.missing).tolist() == [2, 3]
    assert np.delete(record.observed.increments, [2, 3]) == pytest.approx(np.delete(STEPS, [2, 3]))
    assert list(pd.to_datetime(record.labels, format="ISO8601")) == list(STAMPS[1:])
    assert "Skipped 2 of 8" in record.notes[-1] and record.axis == pytest.approx(TIMES[1:])
    steps = np.r_[0, STEPS[:2], np.nan, STEPS[3:]]
    record = load(
        tmp_path, {"t (ms)": 1000 * TIMES + 40, "dy": steps}, skip_missing=True, increments=True
    )
    assert np.flatnonzero(record.observed.missing).tolist() == [2]
    assert (
        np.array(record.labels, dtype=float) == pytest.approx(1000 * TIMES[1:] + 40) == record.axis
    )
