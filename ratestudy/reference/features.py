"""How close quadrature's points must be, so that no narrow peak of the likelihood lies between
them.

A lone peak is found from its slopes. One that stands on a broad background, as under clutter or
a narrow bump, shows nothing at the points on either side.
"""

import math

import numpy as np

from ratestudy.errors import InputError
from ratestudy.kernels.quadrature import survey_logs
from ratestudy.model.model import Model
from ratestudy.model.problem import Record
from ratestudy.model.sensors import GaussianSensor

_SURVEY_POINTS = 2**15
_FIRST_SURVEYS = 8  # observations. After those, the gaps between surveys double
_DEPTH = 20.0  # below the highest log-likelihood, down to which its curvature counts
_DEVIATIONS = 2.0  # of a peak, between two points that cannot both miss it


def narrowest_bump(model: Model) -> float:
    """Return the least width that a built-in sensor declares, or inf."""
    formulas = model.problem.formulas
    return min((f.width for f in formulas if isinstance(f, GaussianSensor)), default=math.inf)


class Features:
    """Finds the narrowest peak of the likelihood, as a pass goes through a record.

    A likelihood of the user's own is sampled closely: at first, at ever longer intervals, and
    whenever the filter reaches new ground. One that depends on time is sampled at every step.
    """

    def __init__(self, model: Model, record: Record) -> None:
        self._record = record
        self._is_known = model.problem.table is not None
        self._depends_on_time = model.problem.depends_on_time
        self._declared = narrowest_bump(model)
        self._found = math.inf
        self._low, self._high = math.inf, -math.inf  # of the last survey
        self._due = 0

    def widest_step(self, low: float, high: float, observations: tuple[int, ...]) -> float:
        """Return the widest spacing from `low` to `high` that shows these observations' peaks."""
        if not observations:
            return math.inf
        if self._is_known:
            return self._declared
        latest = observations[-1]
        is_due = latest >= self._due or self._depends_on_time
        if is_due or low < self._low or high > self._high:
            self._due = latest + 1 if latest < _FIRST_SURVEYS else max(self._due, 2 * latest)
            margin = (high - low) / 2
            self._low, self._high = low - margin, high + margin
            try:
                self._survey(self._low, self._high, latest)
            except InputError:  # a function need not be defined where the signal cannot be
                self._survey(low, high, latest)
        return min(self._declared, max(self._found, (high - low) / _SURVEY_POINTS))

    def _survey(self, low: float, high: float, observation: int) -> None:
        x, step = np.linspace(low, high, _SURVEY_POINTS, retstep=True)
        with np.errstate(all="ignore"):
            logs = self._record.log_weight(x[:, None], observation)
        if np.isfinite(logs.max()) and (curvature := survey_logs(logs, _DEPTH)[2]) > 0:
            self._found = min(self._found, _DEVIATIONS * step / math.sqrt(curvature))
