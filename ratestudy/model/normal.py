"""The likelihood ratio under normal noise, on bare arrays in units of that noise."""

import numpy as np

from ratestudy.arrays import Floats


def normal_log_ratio(h: Floats, increments: Floats, duration: Floats | float) -> Floats:
    """Return ΔY'h - duration·|h|²/2, with a column for each row of `h`.

    `increments` has shape (d2,), or (steps, d2) for a row of the result for each step. Both it and
    `duration` may be sums over many observations, for a signal that stood still meanwhile.
    """
    return increments @ h.T - np.multiply.outer(duration / 2, (h * h).sum(axis=1))


def normal_log_ratio_by_sensor(h: Floats, increments: Floats, duration: float) -> Floats:
    """Return the terms of that sum, one for each entry of `h` and `increments`."""
    return h * (increments - duration / 2 * h)
