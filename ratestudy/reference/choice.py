"""Which solver gives a model's exact filter."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypeVar

from ratestudy.errors import InputError, ToleranceError
from ratestudy.measures.standard import ExactFilter
from ratestudy.model.agreement import check_samplers
from ratestudy.model.model import Model
from ratestudy.model.observations import Observations, Readout
from ratestudy.reference.cache import remembered
from ratestudy.reference.drift_bounds import UnstableSignal
from ratestudy.reference.grid import MAX_DIMENSION
from ratestudy.reference.kalman import kalman_filters, kalman_needs
from ratestudy.reference.moving_grid import Nodes
from ratestudy.reference.quadrature import by_quadrature, quadrature_applies
from ratestudy.wording import suggestion

AUTO, GRID, KALMAN = "auto", "grid", "kalman"
SOLVERS = (AUTO, GRID, KALMAN)

Value = TypeVar("Value")


class Solution(NamedTuple):
    measures: Iterable[ExactFilter]  # one for each readout
    error: float


def uses_kalman(model: Model, method: str) -> bool:
    """Raises InputError if `method` cannot serve the model."""
    if method not in SOLVERS:
        raise InputError(
            f"the reference's method cannot be {method!r}: {suggestion(method, SOLVERS)}"
        )
    need = kalman_needs(model)
    remembered(check_samplers, model)
    if need and method == KALMAN:
        raise InputError(f"Kalman's filter needs {need}")
    if model.d1 > MAX_DIMENSION and (need or method == GRID):
        other = f", and Kalman's filter needs {need}" if need else ""
        raise InputError(f"the reference's grid takes d1 = 1, 2 or 3, not {model.d1}{other}")
    return method != GRID and not need


def suits_fourier(model: Model) -> bool:
    """Whether to try the Fourier recursion. Quadrature finds its own points, so on a line it is
    the better where little is known of the signal or of the likelihood in advance."""
    signal = model.signal
    is_known = signal.has_constant_noise and model.law.depends_only_on_h
    is_known &= not (signal.is_discrete or signal.depends_on_time)
    if not (signal.has_constant_noise or quadrature_applies(model)):
        raise InputError("noise that depends on the state needs a prior with no sampler of its own")
    return is_known or not quadrature_applies(model)


def solve_directly(
    model: Model, observed: Observations, readouts: Sequence[Readout], tolerance: float, method: str
) -> Solution:
    """Solve by Kalman's filter if `method` allows that, and otherwise by quadrature."""
    if uses_kalman(model, method):
        return Solution(kalman_filters(model, observed, readouts), 0.0)
    nodes, error = by_quadrature(model, observed, readouts, tolerance)
    return Solution(map(Nodes.measure, nodes), error)


def first_that_answers(*attempts: Callable[[], Value]) -> Value:
    """Return the answer of the first attempt that has one. If all fail, raise the failure that came
    nearest, or else the last. A signal that explodes fails them all."""
    failures = []
    for attempt in attempts:
        try:
            return attempt()
        except UnstableSignal:
            raise
        except ToleranceError as failure:
            failures.append(failure)
    raise min(reversed(failures), key=lambda failure: failure.reachable or 1.0)
