"""Random tables of errors for `fit`, whose mean squares are known exactly."""

import numpy as np
import pandas as pd

import ratestudy as rs
from tests.calibration.models import pick
from tests.calibration.tally import Tally

LAWS = "root-n", "root-n", "faster", "slower", "floor", "floor", "loses-track"
SIZES = [100, 400, 1600], [100, 400, 1600, 6400], [32, 64, 128, 256, 512, 1024]


def score_tables(seed, indices):
    tally = Tally()
    for index in indices:
        tally.add(score_table(seed, index))
    return tally


def score_table(seed, index):
    rng = np.random.default_rng([seed, index, 1])
    law = pick(rng, LAWS)
    sizes = np.array(pick(rng, SIZES))
    paths, runs = pick(rng, ((20, 8), (50, 4), (100, 1), (200, 4)))
    path_effect = pick(rng, (0, 0.3, 0.6))
    freedom = pick(rng, (1, 2, 5))
    power = {"faster": 2, "slower": pick(rng, (0.5, 0.7))}.get(law, 1)
    floor = pick(rng, (1, 2, 4)) / sizes[-1] ** 0.5 * (law == "floor")
    failing = np.minimum(pick(rng, (2, 5, 20)) / sizes, 0.5) * (law == "loses-track")
    shape = paths, runs, len(sizes)
    effects = rng.lognormal(-2 * path_effect**2, 2 * path_effect, (paths, 1, 1))
    noise = rng.standard_normal((freedom, *shape)) / sizes ** (power / 2)
    squares = effects * ((noise + floor) ** 2).mean(axis=0)
    squares = np.where(rng.random(shape) < failing, 1.0, squares)
    truth = np.sqrt(failing + (1 - failing) * (sizes ** -float(power) + floor**2))
    path, _, place = np.indices(shape).reshape(3, -1)
    table = pd.DataFrame({"path": path, "n": sizes[place], "error": np.sqrt(squares).ravel()})
    fits = rs.fit_errors(table)

    tally = Tally()
    for row, exact in zip(fits.errors.itertuples(), truth, strict=True):
        tally.cover(("cells", "fit"), row, exact)
    (fit,) = fits.fits.itertuples()
    tally.cover(("exponents", "fit"), fit, np.polyfit(np.log(sizes), np.log(truth), 1)[0])
    if law in ("root-n", "faster", "slower"):
        tally.count(("typical exponents", "fit"), fit.typical_low <= -power / 2 <= fit.typical_high)
    told = " ".join(fits.warnings)
    is_false = "levels off" in told and law != "floor"
    is_false |= "more slowly" in told and law in ("root-n", "faster")
    tally.count(("false finding", "fit"), is_false, f"table {index} ({law}): {told}" * is_false)
    if law == "floor":
        tally.count(("floor told",), "floor" in told and not is_false)
    return tally
