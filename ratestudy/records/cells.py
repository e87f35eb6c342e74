"""What one cell of a table holds: a number, a time, a gap or text."""

import re
import unicodedata
from decimal import Decimal

from ratestudy.records.dates import CLOCK, DATE, DURATION, PERIOD

POINT, COMMA = ".", ","
_SUPERSCRIPTS = re.compile("([⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻]+)")
_ABSENT = {"", ".", "na", "nan", "n/a", "#n/a", "<na>", "nat", "null", "none"}
# What programs write in place of a number that they could not compute.
_FAILURE = re.compile(
    r"[+-]?(inf|infinity|∞|nan|1\.#[a-z]+0*)|#[a-z/0]+[!?]|err:\d+", re.IGNORECASE
)
_FORMULA = re.compile(r"[+-]?[\d.]+\s*[/^*][\d\s.eE+\-*/^()]+|\d+[⁰¹²³⁴⁵⁶⁷⁸⁹⁻]+")


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{thousands} '’]\d{{3}})+"
    return re.compile(
        rf"[+-]?(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d{{1,3}})?"
    )


_NUMBERS = {POINT: _number_pattern(POINT, COMMA), COMMA: _number_pattern(COMMA, POINT)}


def normalised(text: str) -> str:
    """Replace characters by the plain ones that they stand for, such as a wide digit or a minus.

    Superscripts are kept, since 10² is not 102.
    """
    pieces = _SUPERSCRIPTS.split(text)
    pieces[::2] = [unicodedata.normalize("NFKC", piece) for piece in pieces[::2]]
    return "".join(pieces).replace("\N{MINUS SIGN}", "-").replace("\N{ZERO WIDTH SPACE}", "")


def with_carets(text: str) -> str:
    """Write superscripts as powers: 2⁻⁶ becomes 2^-6."""
    return normalised(
        _SUPERSCRIPTS.sub(lambda found: "^" + unicodedata.normalize("NFKC", found[1]), text)
    )


def decimal_marks(cell: str) -> list[str]:
    """Return the decimal marks with which the cell is a number: none, one or both."""
    return [mark for mark, pattern in _NUMBERS.items() if pattern.fullmatch(cell)]


def as_decimal(cell: str, mark: str) -> Decimal:
    """Return the number in a cell whose decimal mark is `mark`, with the digits as written."""
    digits = re.sub(rf"[^\deE+\-{mark}]", "", cell)
    return Decimal(digits.replace(COMMA, POINT))


def is_absent(cell: str) -> bool:
    return cell.lower() in _ABSENT


def is_value(cell: str) -> bool:
    """Whether the cell is a number or a time, or stands for one, as NaN, #REF! and 1/256 do."""
    if not cell:
        return False
    patterns = (*_NUMBERS.values(), DATE, PERIOD, CLOCK, DURATION, _FAILURE, _FORMULA)
    return is_absent(cell) or any(pattern.fullmatch(cell) for pattern in patterns)
