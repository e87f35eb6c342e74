"""Fitting a table of errors that were computed elsewhere."""

import numpy as np
import pandas as pd
import pytest

import ratestudy as rs
from tests.support import assert_mean, cli, results_of


def errors(rng, runs=40, path_effect=0.0, floor=0.0):
    index = pd.MultiIndex.from_product(
        [4.0 ** -np.arange(1, 4), [100, 400, 1600], range(runs)],
        names=["epsilon", "particles", "path"],
    )
    table = index.to_frame(index=False)
    size = np.hypot(table.epsilon**-0.25 / np.sqrt(table.particles), floor)
    effects = np.exp(path_effect * rng.normal(size=runs))[table.path]
    return table.assign(error=size * effects * np.sqrt(rng.chisquare(2, len(table))))


@pytest.mark.slow
def test_a_studys_own_rows_give_its_own_numbers(tmp_path):
    changes = {"sweep.methods": ["branching", "ssp"], "sweep.paths": 20, "sweep.batch": 64}
    results = results_of(tmp_path, changes | {"sweep.epsilon": [0.5, 0.25, 0.125, 0.0625]})
    rows = pd.read_parquet(tmp_path / "out/rows/runs")
    rows = rows.sort_values(["method", "path", "replicate", "run"])
    fits = rs.fit_errors(
        rows[["method", "path", "epsilon", "particles"]].assign(error=rows.final**0.5)
    )
    for name in ("errors", "fits", "slopes", "scaled"):
        ours = getattr(fits, name).select_dtypes("number").drop(columns="exact", errors="ignore")
        pd.testing.assert_frame_equal(ours, getattr(results, name)[ours.columns], check_dtype=False)


@pytest.mark.slow
@pytest.mark.parametrize("paths", ["shared", "absent", "of each cell's own"])
def test_intervals_cover_the_exponents(paths, rng):
    covered, widths = [], []
    for _ in range(40):
        table = errors(rng, 24, path_effect=0.5 * (paths == "shared"))
        if paths == "absent":
            table = table.drop(columns="path").sample(frac=0.8, random_state=rng)
        elif paths != "shared":
            table["path"] = np.arange(len(table)) // 2
        fits = rs.fit_errors(table)
        assert ("independent" in fits.notes[0]) == (paths == "absent")
        assert ("do not share" in str(fits.warnings)) == paths.startswith("of")
        covered += list((fits.fits.low < [-0.25, -0.5]) & (fits.fits.high > [-0.25, -0.5]))
        widths += list(fits.fits.high - fits.fits.low)
    assert_mean(np.r_[covered, False, True], 0.95, z=3)
    assert np.median(widths) < 0.25


def test_doubts(rng):
    def flags(table):
        return " ".join(rs.fit_errors(table).fits.flag)

    assert flags(errors(rng, 200)).strip() == ""
    assert "drift" in flags(errors(rng, 200, floor=0.15))
    assert "few paths" in flags(errors(rng, 1))
    assert "too few points" in flags(errors(rng).query("particles > 100"))
    table = errors(rng)
    assert "heavy tails" in flags(table.assign(error=table.error * (1 + 99 * (table.path == 3))))
    assert "1 of 40 paths lack a cell" in rs.fit_errors(table[1:]).warnings[0]
    misspelt = table.assign(method=["PF."] + ["pf"] * (len(table) - 1))
    assert "PF. and pf are taken to be different" in rs.fit_errors(misspelt).warnings[0]
    along_a_line = table[table.particles * table.epsilon == 25]
    assert "never varies while the other is fixed" in rs.fit_errors(along_a_line).warnings[0]


N = np.array([100.0, 400, 1600, 6400])


def table_of(errors):
    path, _, size = np.indices(errors.shape).reshape(3, -1)
    return pd.DataFrame({"n": N[size], "path": path, "error": errors.ravel()})


@pytest.mark.slow
def test_failures_that_grow_rarer_with_n_are_flagged_and_plain_noise_is_not(rng):
    flagged = {0: [], 5: []}
    for failures in (0, 5) * 20:
        errors = np.abs(rng.standard_normal((50, 4, 4))) / N**0.5
        fits = rs.fit_errors(table_of(np.where(rng.random(errors.shape) < failures / N, 1, errors)))
        flagged[failures].append("rare runs" in fits.fits.flag[0] and bool(fits.warnings))
    assert not any(flagged[0]) and all(flagged[5])


def test_plain_normal_errors_on_few_paths_have_no_rare_runs(rng):
    tables = (table_of(rng.standard_normal((16, 1, 4)) / N**0.5) for _ in range(40))
    flagged = sum("rare runs" in rs.fit_errors(table).fits.flag[0] for table in tables)
    assert flagged <= 1  # 0.003 of tables are expected to be


@pytest.mark.parametrize(
    "sign, power, floor, words",
    [
        (np.abs, 0.5, 0.06, "levels off at a floor: at n = 6,400 it is typically 0.06"),
        (np.abs, 0.25, 0, "falls more slowly than n^(-1/2)"),
        (np.array, 0.5, 0.01, "a bias of about 0.009"),  # which has hardly bent the slope
        (np.array, 0.5, 0, ""),
        (np.abs, 1, 0, ""),
    ],
)
def test_the_rule_of_convergence_warns(sign, power, floor, words, rng):
    fits = rs.fit_errors(table_of(sign(rng.standard_normal((50, 4, 4)) / N**power + floor)))
    assert [words in warning for warning in fits.warnings] == [True] * bool(words)
    assert ("has a floor" in fits.fits.flag[0]) == bool(floor)


@pytest.mark.parametrize("noise", [0.003, 0])
def test_an_order_in_the_step_is_fitted_above_its_floor(noise, rng):
    steps = np.repeat(2.0 ** -np.arange(1, 8), 30)
    errors = 1.5 * steps**2 * rng.lognormal(0, 0.1, 210) + noise * rng.standard_normal(210)
    fits = rs.fit_errors(pd.DataFrame({"dt": steps, "error": errors}))
    (fit,) = fits.fits.itertuples()
    assert fit.exponent == pytest.approx(2, abs=0.15)
    assert ("floor" in fit.flag) == ("floor" in str(fits.warnings)) == bool(noise)


WRITERS = {
    "pandas": lambda t, f: t.to_csv(f),
    "R's write.csv2": lambda t, f: t.to_csv(f, sep=";", decimal=",", quoting=2, encoding="utf-16"),
    "Julia's writedlm": lambda t, f: t.rename(columns=str.title).to_csv(f, sep="\t", index=False),
    "Excel": lambda t, f: t.to_excel(f.open("wb"), index=False),
    "powers": lambda t, f: t.assign(epsilon=[f"2^{np.log2(e):.0f}" for e in t.epsilon]).to_csv(f),
}


@pytest.mark.parametrize("writer", WRITERS)
def test_files_as_programs_write_them(writer, tmp_path, rng):
    table = errors(rng, 10).assign(method="my filter")
    WRITERS[writer](table, tmp_path / "t.dat")
    pd.testing.assert_frame_equal(rs.fit_errors(tmp_path / "t.dat").fits, rs.fit_errors(table).fits)


@pytest.mark.parametrize(
    ("column", "figures"),
    [("epsilon", ["error_vs_particles"]), ("particles", ["error_vs_epsilon", "local_slopes"])],
)
def test_the_command_with_one_variable(column, figures, tmp_path, rng):
    table = errors(rng)
    table = table[table[column] == table[column][0]].drop(columns=[column, "path"])
    table.assign(method="=<i>$a_b$", seconds=1).to_csv(tmp_path / "t.csv", index=False)
    result = cli("fit", tmp_path / "t.csv", "--out", tmp_path / "out")
    page = (tmp_path / "out/report.html").read_text()
    assert "independent" in result.stdout and "independent" in page and "<i>" not in page
    assert "pooled over them: seconds" in result.stdout
    assert sorted(path.stem for path in tmp_path.glob("out/figures/*.pdf")) == figures
    (fit,) = pd.read_csv(tmp_path / "out/fits.csv").itertuples()
    assert fit.method == "'=<i>$a_b$" and fit.variable != column
    assert abs(fit.exponent - (-0.5 if column == "epsilon" else -0.25)) < fit.high - fit.low


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (
            "particles,loss\n10,0.1\n",
            'one named particles or epsilon, but has "particles", "loss"',
        ),
        ("10,0.1\n20,0.2\n", "has no header"),
        ("particles,error\n10,0.1\n20,NaN\n", "line 3: has no error. A failed run"),
        ("particles,mse\n10,0.1\n20,-0.1\n", "line 3: error is -0.1 in a column of squares"),
        ("particles,error\n10,0.1\n20,Inf\n", "line 3: 'Inf' in column \"error\" is not a number"),
        ("particles,error\n10.5,0.1\n", "line 2: particles is 10.5, but must be a whole number"),
        ("particles,error\n500,1\n2.000,1\n", "line 3: the point in '2.000' may mark thousands"),
        ("epsilon,error\n0,0.1\n", "line 2: epsilon is 0"),
        ("epsilon,error,error\n1,0.1,0.2\n", "more than one column could be error"),
    ],
)
def test_a_bad_table_is_refused(text, cause, tmp_path):
    (tmp_path / "t.csv").write_text(text, encoding="latin-1")
    result = cli("fit", tmp_path / "t.csv", "--out", tmp_path / "out")
    assert result.exit_code == 2 and "t.csv" in result.stderr and cause in result.stderr


def test_the_table_is_never_replaced(tmp_path, rng):
    errors(rng).to_csv(tmp_path / "errors.csv")
    before = (tmp_path / "errors.csv").read_bytes()
    assert cli("fit", tmp_path / "errors.csv", "--out", tmp_path).exit_code == 2
    assert (tmp_path / "errors.csv").read_bytes() == before


def test_a_heading_that_looks_like_markup_is_shown_as_it_is(rng):
    fits = rs.fit_errors(errors(rng).rename(columns={"error": "`n^-1`"}), error="`n^-1`")
    assert "`n^-1`" in fits._repr_html_()
