"""The part of a traceback that runs through the user's code."""

import traceback
from itertools import dropwhile
from pathlib import PurePath

from ratestudy.study.sources import is_library

_MOST_FRAMES = 12


def origin(error: BaseException) -> BaseException:
    """The user's own exception, where ours only reports it."""
    is_ours = type(error).__module__.startswith("ratestudy.")
    return origin(error.__cause__) if is_ours and error.__cause__ else error


def users_traceback(error: BaseException) -> str:
    """Indented lines, from the first call of the user's code on. Empty if there is none. Files
    appear by name alone, since a result may be shared."""
    calls = traceback.walk_tb(origin(error).__traceback__)
    own = list(dropwhile(lambda call: is_library(call[0].f_globals.get("__name__", "")), calls))
    while own and own[-1][0].f_globals.get("__name__", "").startswith("ratestudy."):
        own.pop()  # the message already says what our own code refused
    frames = traceback.StackSummary.extract(iter(own))
    lines = [
        f"\n    {PurePath(frame.filename).name}, line {frame.lineno}, in {frame.name}"
        + (f": {frame.line}" if frame.line else "")
        for frame in frames
    ]
    if len(lines) > _MOST_FRAMES:
        lines[_MOST_FRAMES // 2 : -_MOST_FRAMES // 2] = ["\n    ..."]
    return "".join(lines)
