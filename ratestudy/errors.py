"""The failures that are reported to users as a message, without a traceback."""

DECLARE_ORDINARY = (
    "its clouds' mass is the ordinary likelihood, not the ratio to that of pure noise: declare "
    "that with `ordinary_likelihood = True`"
)


class RatestudyError(Exception):
    """A computation or a run could not be completed."""


class InputError(RatestudyError, ValueError):
    """A file or an argument is wrong. The message says where and why."""


class NoMassLeft(InputError):
    """An observation is impossible at every particle."""


class PopulationError(RatestudyError, RuntimeError):
    """A branching population outgrew its cap."""


class ToleranceError(RatestudyError, RuntimeError):
    """A tolerance could not be met.

    Attributes
    ----------
    reachable : float or None
        A tolerance that can be met, where that is known.
    """

    def __init__(self, message: str, reachable: float | None = None) -> None:
        super().__init__(message)
        self.reachable = reachable


class AccuracyWarning(UserWarning):
    """A value is less accurate than its documentation promises."""


def from_users_call(error: BaseException) -> BaseException:
    """Return what a user's function raised, less our own frame that called it and caught it."""
    ours = error.__traceback__
    return error.with_traceback(ours and ours.tb_next)
