"""Reading records: the table of files, and what holds for any file."""

import datetime as dt
import re
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import ratestudy as rs
from tests.records.files import COUNT, RECORDS, STAMPS, STEPS, WALK, M, Y, with_y
from tests.support import DOUBLE_WELL, cli, write_study

CASES = {f"{kind} {k}": case for kind, cases in RECORDS.items() for k, case in enumerate(cases)}
GAPS = st.lists(st.integers(1, 12), min_size=1, max_size=6)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        # Drawing is slow, and is tested elsewhere.
        patch.setattr("ratestudy.records.command.plot_density", lambda *arguments: None)
        patch.setattr("ratestudy.records.command.render", lambda figure: {})
        yield tmp_path_factory.mktemp("reading")


def save(folder, file):
    if isinstance(file, dict):
        file = pd.DataFrame(file).to_csv(index=False)
    with (folder / "record").open("wb") as opened:
        if callable(file):
            file(opened)
        else:
            opened.write(file.encode() if isinstance(file, str) else file)
    return folder / "record"


def run(folder, file, options, model):
    study = write_study(folder, {"model": model, "sweep": None})
    return cli("filter", study, save(folder, file), "--out", folder / "out", *options.split())


def filtered(folder, file, options, model, says=""):
    result = run(folder, file, options, model)
    assert result.exit_code == 0, result.output
    assert re.search(says, result.stdout)
    return pd.read_csv(folder / "out/filter.csv")


# One case in four is among the quick tests.
FILES = [
    pytest.param(case, id=name, marks=[pytest.mark.slow] if place % 4 else [])
    for place, (name, case) in enumerate(CASES.items())
]


@pytest.mark.parametrize("case", FILES)
def test_a_file_gives_what_its_clean_twin_gives_or_is_refused_with_its_cause(case, folder):
    if case.twin is None:
        result = run(folder, case.file, case.options, case.model)
        assert result.exit_code == 2, result.output
        assert re.search(f"record.*{case.says}", result.stderr), result.stderr
    else:
        table = filtered(folder, case.file, case.options, case.model, case.says)
        clean = filtered(folder, *case.twin, case.model)
        columns = clean.columns.drop("time")
        pd.testing.assert_frame_equal(table[columns], clean[columns], rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(
    ("times", "options", "expected"),
    [
        ({"year": [2020] * 3 + [2021] * 3, "month": [10, 11, 12, 1, 2, 3]}, "", -6.084547),
        ({"day": [1, 2, 3, 14, 15, 16]}, "", -6.110589),
        ({"year": [2020] * 3 + [2021] * 3, "site": list("ABCABC")}, "--pool site", -5.343736),
    ],
)
def test_known_likelihoods(times, options, expected, folder):
    """They are from a separate Kalman filter."""
    model = {
        "horizon": 10,
        "prior": {"kind": "normal", "mean": 0, "std": 1},
        "signal": {"kind": "discrete", "sigma": 0.5, "map": {"kind": "linear", "matrix": 0.9}},
        "sensors": [{"kind": "linear", "gain": 1, "noise": 0.5}],
    }
    columns = times | {"y": [0.5, 0.7, -0.1, 1.2, 0.9, 0.3]}
    filtered(folder, columns, options, model, f"Log-likelihood: {expected}")


def test_a_dropped_sample_is_labelled_on_the_records_own_clock(folder):
    kept = np.delete(COUNT, 3)
    columns = {"when": STAMPS[kept], "y": Y[kept]}
    table = filtered(folder, columns, "--missing skip", WALK, "Skipped 2 of 8")
    assert list(pd.to_datetime(table.time, format="ISO8601")) == list(STAMPS[1:])
    columns = {"t (ms)": 125 * kept + 40, "y": Y[kept]}
    assert list(filtered(folder, columns, "--missing skip", WALK).time) == list(
        125 * COUNT[1:] + 40
    )


def test_a_record_past_the_limit_on_steps_is_refused_with_its_remedy(folder):
    model = WALK | {"signal": {"kind": "diffusion", "sigma": 0.5, "drift": DOUBLE_WELL}}
    text = "date,y\n2020-01-01,0\n2020-01-31,0.5\n"
    # The marker must not be judged first, by a particle filter over all those steps.
    refusal = run(folder, text + "2020-02-01,-999\n", f"{M} --time-unit s", model)
    assert refusal.exit_code == 2 and re.search("past the limit.*--time-unit", refusal.stderr)
    assert "1 month (--time-unit)" in run(folder, text, f"{M} --time-unit month", model).stdout


@pytest.mark.parametrize("option", ["--time-unit hourz", "--start soon", "--start 5.0"])
def test_a_faulty_option_is_named(option, folder):
    refusal = run(folder, with_y({"t": [1, 2]}), f"{M} {option}", WALK)
    assert refusal.exit_code == 2 and f"Error: {option}: " in refusal.stderr


def study_on(folder, text, model=WALK, epsilon=1, **keys):
    record = {"file": save(folder, text).name, "measurements": True} | keys
    changes = {"model": model, "sweep.paths": None, "sweep.epsilon": epsilon}
    changes |= {"sweep.methods": ["adaptive"], "error": {"metrics": ["mean"]}}
    return rs.load_study(write_study(folder, changes | {"sweep.record": record}))


def gaps(folder, columns, model=WALK, **keys):
    return study_on(folder, with_y(columns), model, **keys).observed.gaps[1:].tolist()


def notes(folder, columns, model, **keys):
    return " ".join(study_on(folder, with_y(columns), model, **keys).sweep.record.notes)


@pytest.mark.slow
@given(
    st.sampled_from([1 / 3, 1 / 64, 0.07, 1 / 252, 2**-10]),
    st.integers(30, 400),
    st.sampled_from([".4f", ".6f", ".5g", ".17g"]),
)
def test_rounded_times_give_the_exact_spacing(folder, epsilon, steps, rounding):
    rows = "".join(f"{k * epsilon:{rounding}},{k}\n" for k in range(1, steps + 1))
    assert study_on(folder, rows, epsilon=2**-10, measurements=False).observed.epsilon == epsilon


@given(st.integers(5, 60), st.data(), st.sampled_from([0.1, 1 / 64, 1]))
def test_no_rounding_hides_a_missing_row(folder, steps, data, epsilon):
    missing = data.draw(st.integers(2, steps - 1))
    times = np.delete(np.arange(1, steps + 1), missing - 1) * epsilon
    with pytest.raises(rs.InputError, match=f"line {missing}: a gap"):
        study_on(folder, "".join(f"{t:.3g},0\n" for t in times), measurements=False)


FORMS = ["%d/%m/%y", "%m/%d/%y", "%y/%m/%d", "%d-%b-%y", "%y-%b-%d", "%m-%d-%Y", "%d/%m/%Y"]
FORMS += ["%Y%m%d", "%b-%d-%Y", "%d %B %Y"]


@pytest.mark.slow
@settings(max_examples=150)
@given(
    st.dates(dt.date(1975, 1, 1), dt.date(2012, 1, 1)),
    st.lists(st.sampled_from([1, 31, 365]) | st.integers(1, 900), min_size=1, max_size=6),
    st.sampled_from(FORMS),
)
def test_dates_are_read_rightly_or_come_with_advice_that_reads_them_so(folder, first, days, form):
    dates = [first + dt.timedelta(int(day)) for day in np.cumsum([0, *days])]
    columns = {"date": [f"{date:{form}}" for date in dates]}
    try:
        found = gaps(folder, columns, time_unit="day")
    except rs.InputError as error:
        meant = dates[int(re.search(r"line (\d+)", str(error))[1]) - 2]
        advice = re.search(rf'"([^"]+)" if it is {meant}', str(error))
        found = gaps(folder, columns, time_unit="day", time_format=advice[1])
    assert found == pytest.approx(days)
    assert gaps(folder, columns, time_unit="day", time_format=form) == pytest.approx(days)


CLOCKS = ["%H:%M:%S.%f", "%H.%M", "%H.%M.%S", "%H:%M:%S:{ms}", "%H%M%S", "%Hh%M", "%H-%M-%S"]
CLOCKS += ["%I:%M %p", "%H:%M%z", "%H", "%H:%M.%S", "%H:%M:%S-{ms}", "%H:%M:%S {ms}", "%H,%M"]


@pytest.mark.slow
@settings(max_examples=300)
@given(
    st.datetimes(dt.datetime(1990, 1, 1), dt.datetime(2030, 1, 1), timezones=st.just(dt.UTC)),
    st.sampled_from(["%Y-%m-%d ", "%a %d %b %Y ", "%Y/%m/%dT", ""]),
    st.sampled_from(CLOCKS),
    st.data(),
)
def test_every_digit_of_a_time_counts_or_the_cell_is_refused(folder, moment, day, clock, data):
    cell = moment.strftime((day + clock).replace("{ms}", f"{moment.microsecond // 1000:03}"))
    place = data.draw(st.sampled_from([found.start() for found in re.finditer(r"\d", cell)]))
    digit = data.draw(st.sampled_from("0123456789".replace(cell[place], "")))
    changed = cell[:place] + digit + cell[place + 1 :]
    assume(not re.search("00:.. [AP]M", changed))  # which is 12:00, as people write it
    with suppress(rs.InputError):
        assert gaps(folder, {"time": [cell, changed]}, time_unit="s") != [0]


@given(
    st.sampled_from(["2020-12-13 08:15:30", "08:15:30", "2020-12"]), st.text("x0 :;.-/", max_size=4)
)
def test_nothing_after_a_time_is_passed_over(folder, time, end):
    assume(end.strip() and not re.fullmatch(r"\.0+|:000| ?-0+(:00)?", end.rstrip()))
    with pytest.raises(rs.InputError, match="line 4"):
        gaps(folder, {"time": [time, time, time + end]}, time_unit="s")


NAMES = ["t", "time", "Date", "day", "days", "hour", "minute", "week", "month", "year", "step", "k"]


@given(GAPS, st.integers(0, 3000), st.sampled_from(NAMES), st.sampled_from([WALK, STEPS]))
def test_a_heading_does_not_change_what_its_values_mean(folder, steps, start, name, model):
    steps = [1, *steps]
    chosen = {} if model is STEPS else {"time": name}
    assert gaps(folder, {name: np.cumsum([start, *steps])}, model, **chosen) == steps


@given(
    st.lists(st.tuples(st.integers(0, 1), st.sampled_from("AB")), min_size=1, max_size=6),
    st.sampled_from(["ticker", "sensor id", "flag", "x"]),
    st.sampled_from([1, np.datetime64("2020-01-01")]),
    st.sampled_from([WALK, STEPS]),
)
def test_rows_share_a_time_only_if_nothing_tells_them_apart(folder, rows, name, first, model):
    steps = [1, *(step for step, _ in rows)]
    columns = {"time": first + np.cumsum([0, *steps]), name: ["A", "A", *(key for _, key in rows)]}
    unit = {} if model is STEPS else {"time_unit": "day"}
    if (pd.DataFrame(columns).groupby("time")[name].nunique() > 1).any():
        with pytest.raises(rs.InputError, match=f'column "{name}" tells them apart'):
            gaps(folder, columns, model, **unit)
    else:
        assert f'Not used: column "{name}".' in notes(folder, columns, model, **unit)
    assert gaps(folder, columns, model, pool=name, **unit) == steps


@given(
    st.integers(1, 7),
    st.integers(2, 30),
    st.sampled_from([1, 0.25, np.timedelta64(1, "D")]),
    st.sampled_from([WALK, STEPS]),
)
def test_a_gap_is_named(folder, place, length, spacing, model):
    start = np.datetime64("2020-03-01") if isinstance(spacing, np.timedelta64) else 5
    unit = {} if model is STEPS else {"time_unit": "day"}
    counts = np.arange(8)
    assert "gap" not in notes(folder, {"time": start + spacing * counts}, model, **unit)
    times = start + spacing * (counts + (length - 1) * (counts >= place))
    said = notes(folder, {"time": times}, model, **unit)
    assert f"a gap from {times[place - 1]} to {times[place]}." in said


def test_a_study_of_four_functions_refuses_a_marker_by_its_own_key(folder):
    model = rs.StateSpaceModel(
        initial=lambda n, rng: rng.normal(3, 2, n),
        transition=lambda x, k, rng: x + rng.normal(0, 0.5, x.shape),
        log_density=lambda y, x, k: -2 * (y - x) ** 2,
        horizon=3,
    )
    file = save(folder, "flow\n2.5\n-999\n3.1\n")
    sweep = {"methods": ["adaptive"], "particles": 50, "replicates": 2, "record": file}
    with pytest.raises(rs.InputError, match=r'line 3: -999 .* sweep.record.missing = "skip"'):
        rs.run_study(rs.Study(model=model, sweep=sweep), folder / "study")
