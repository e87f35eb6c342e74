"""The signals for which errors can be computed without simulation."""

from ratestudy.errors import ToleranceError
from ratestudy.model.agreement import solvable
from ratestudy.model.core import ModelCore
from ratestudy.model.model import Model


def is_homogeneous(model: ModelCore) -> bool:
    """Whether the signal moves in continuous time, and nothing in the model changes with that."""
    if not isinstance(model, Model):
        return False
    signal = model.signal
    changes = signal.depends_on_time or model.problem.depends_on_time
    return signal.has_constant_noise and not (signal.is_discrete or changes)


def check_homogeneous(model: ModelCore) -> None:
    if not is_homogeneous(solvable(model)):
        raise ToleranceError(
            "the exact error needs a signal in continuous time, with constant noise, and a drift "
            "and sensors that do not depend on time"
        )
