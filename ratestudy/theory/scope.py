"""The signals for which errors can be computed without simulation."""

from ratestudy.errors import ToleranceError
from ratestudy.model.model import Model


def is_homogeneous(model: Model) -> bool:
    """Whether the signal moves in continuous time, by the same rule and noise at all times."""
    signal = model.signal
    return signal.has_constant_noise and not (signal.is_discrete or signal.depends_on_time)


def check_homogeneous(model: Model) -> None:
    if not is_homogeneous(model):
        raise ToleranceError(
            "the exact error needs a signal in continuous time, with constant noise and a drift "
            "that does not depend on time"
        )
