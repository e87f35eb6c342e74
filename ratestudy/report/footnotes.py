"""Marks for a table's numbers that are in doubt, with a note under the table for each cause."""

from collections.abc import Sequence

from ratestudy.report.outline import Outline
from ratestudy.report.phrases import flags_in

_MARKS = "*†‡§¶"
_TOLD_ABOVE = ""


class Footnotes:
    """Ask for each number's `mark`, and then for the `notes`."""

    def __init__(self, marks: Sequence[str] = _MARKS) -> None:
        self._marks = marks
        self._by_cause: dict[str, str] = {}

    def mark(self, flag: str, outline: Outline | None = None) -> str:
        """With an `outline`, causes that the findings open with are not told again."""
        if not flag:
            return ""
        return "".join(map(self._mark_of, flags_in([flag], outline) or [_TOLD_ABOVE]))

    def _mark_of(self, cause: str) -> str:
        rounds, place = divmod(len(self._by_cause), len(self._marks))
        return self._by_cause.setdefault(cause, self._marks[place] + str(rounds + 1) * (rounds > 0))

    @property
    def notes(self) -> list[tuple[str, str]]:
        """Each mark that was given, with its sentence."""
        return [
            (mark, f"In doubt: {cause}." if cause else "In doubt, for the reason at the top.")
            for cause, mark in self._by_cause.items()
        ]
