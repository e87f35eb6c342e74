"""A document is a list of blocks. It is built once, and rendered as text or as HTML.

A check is printed through this module, so it needs only the standard library.
"""

import base64
import re
import struct
import textwrap
from collections.abc import Collection, Iterable, Sequence
from enum import StrEnum
from functools import partial
from html import escape
from importlib.resources import files
from itertools import zip_longest
from typing import NamedTuple

WIDTH = 96  # of wrapped text. pytest puts a few characters before each line
EXTRAPOLATED = "*"  # which marks nothing else, in any table
_DOUBT_MARKS = "†‡§¶"
_TABLE_WIDTH = 100
_NUMBER_WIDTH = 30  # which no cell with a number and its interval passes
_GAP = "   "  # between columns
_WIDE_PIXELS = 1500  # more than one journal column
_POWER = re.compile(r"(?:(?<=[εn2])|(?<=step))\^(\(-?(?:\d/\d|β)\)|-?\d\.\d+(?: ± \d\.\d+)?|-\d+)")
_CODE = re.compile(r"`([^`]+)`")


class Style(StrEnum):
    """How much a paragraph stands out. In HTML its value is its class."""

    PLAIN = "plain"
    FINDING = "finding"
    NOTE = "quiet"
    WARNING = "warning"
    LISTING = "listing"  # a file or a message, which is shown as it is


class Paragraph(NamedTuple):
    text: str  # in which HTML raises powers such as n^(-1/2), and sets `code`
    style: Style = Style.PLAIN
    subject: str = ""  # whom it is about, in the user's own words
    quotes_user: bool = False  # whether its text may hold theirs too, and so is set as it is

    def __str__(self) -> str:
        return f"{self.subject}: {self.text}" if self.subject else self.text


class Badge(NamedTuple):
    """A cell with a verdict, which a page colours."""

    verdict: str
    word: str
    whom: str = ""  # such as "for adaptive"

    def __str__(self) -> str:
        return f"{self.word} {self.whom}".strip()


class Table(NamedTuple):
    headings: Sequence[str]
    rows: Sequence[Sequence[str | Badge]]
    labels: int = 1  # how many columns, from the left, hold the user's own words

    @classmethod
    def of(cls, records: Sequence[dict[str, str | Badge]], labels: int = 1) -> "Table":
        """Make a table from each row's cells by heading. An empty column is left out."""
        headings = list(dict.fromkeys(heading for record in records for heading in record))
        kept = [each for each in headings if any(record.get(each) for record in records)]
        rows = [[record.get(heading, "") for heading in kept] for record in records]
        return cls(kept, rows, len(set(headings[:labels]) & set(kept)))


class Heading(NamedTuple):
    text: str


class Picture(NamedTuple):
    """A figure, which text leaves out."""

    png: bytes
    caption: str

    @property
    def is_wide(self) -> bool:
        (pixels,) = struct.unpack(">I", self.png[16:20])
        return pixels > _WIDE_PIXELS


class Folded(NamedTuple):
    """Blocks that a reader opens by their summary. Text leaves them out."""

    summary: str
    blocks: Sequence["Block"]


Block = Paragraph | Table | Heading | Picture | Folded


class Footnotes:
    """Marks for the numbers that are in doubt. A cause keeps its mark throughout a document."""

    def __init__(self, told: Collection[str] = ()) -> None:
        """`told` are the causes that the document opens with, and does not repeat."""
        self._told = told
        self._marks: dict[str, str] = {}
        self._pending: dict[str, str] = {}

    def mark(self, causes: Sequence[str]) -> str:
        """Return the marks to put after a number that is in doubt for these causes."""
        notes = [f"In doubt: {cause}." for cause in causes if cause not in self._told]
        if causes and not notes:
            notes = ["In doubt, for the reason at the top."]
        for note in notes:
            rounds, place = divmod(len(self._marks), len(_DOUBT_MARKS))
            mark = _DOUBT_MARKS[place] + (str(rounds + 1) if rounds else "")
            self._pending[note] = self._marks.setdefault(note, mark)
        return "".join(self._marks[note] for note in notes)

    def notes(self) -> list[Paragraph]:
        """Return the notes for the marks that were given since this was last called."""
        pending, self._pending = self._pending, {}
        return [Paragraph(f"{mark} {note}", Style.NOTE) for note, mark in pending.items()]


def as_text(blocks: Iterable[Block], width: int | None = WIDTH) -> str:
    """Render a document for a terminal. With no `width`, a paragraph is one line."""
    text = ""
    last_style = None
    for block in blocks:
        style = block.style if isinstance(block, Paragraph) else None
        if isinstance(block, Table):
            lines = _table_lines(block, width or _TABLE_WIDTH + 20)
        elif isinstance(block, Paragraph):
            lines = (("Warning: " if style is Style.WARNING else "") + str(block)).splitlines()
            if width:
                lines = [textwrap.fill(line, width, break_on_hyphens=False) for line in lines]
        else:
            continue
        runs_on = style is last_style and style in (Style.NOTE, Style.WARNING)
        text += ("\n" if runs_on else "\n\n") + "\n".join(lines)
        last_style = style
    return text.lstrip("\n")


def _table_lines(table: Table, most: int) -> list[str]:
    """Lay a table out in columns. If it is too wide, its headings take two lines, and then its
    widest column wraps, if that is wider than any of numbers."""
    rows = [list(map(str, row)) for row in table.rows]
    cells = [max(map(len, column)) for column in zip(*rows, strict=True)]
    headings = [[heading] for heading in table.headings]
    widths = list(map(max, cells, map(len, table.headings)))
    gaps = len(_GAP) * (len(widths) - 1)
    if sum(widths) + gaps > min(most, _TABLE_WIDTH):
        headings = list(map(_in_two_lines, table.headings, cells))
        widths = [max(cell, *map(len, lines)) for cell, lines in zip(cells, headings, strict=True)]
    if (excess := sum(widths) + gaps - max(most, _TABLE_WIDTH)) > 0 and max(widths) > _NUMBER_WIDTH:
        widths[widths.index(max(widths))] = max(max(widths) - excess, _NUMBER_WIDTH)

    def laid_out(columns: Sequence[Sequence[str]]) -> list[str]:
        lines = zip_longest(*columns, fillvalue="")
        return [_GAP.join(map(str.ljust, line, widths)).rstrip() for line in lines]

    wrap = partial(textwrap.wrap, break_on_hyphens=False)
    body = [line for row in rows for line in laid_out(list(map(wrap, row, widths)))]
    return [*filter(None, laid_out(headings)), "─" * (sum(widths) + gaps), *body]


def _in_two_lines(heading: str, width: int) -> list[str]:
    """Break a heading that is wider than its column, as evenly as its words allow."""
    breaks = [space.start() for space in re.finditer("(?<!=) (?!=)", heading)]
    if len(heading) <= width or not breaks:
        return ["", heading]
    at = min(breaks, key=lambda at: max(at, len(heading) - at - 1))
    return [heading[:at], heading[at + 1 :]]


def as_html(blocks: Iterable[Block]) -> str:
    """Render a document for a notebook, which would set text between dollar signs as mathematics
    but for these classes."""
    return f'<div class="tex2jax_ignore mathjax_ignore">{_html(blocks)}</div>'


def as_page(title: str, blocks: Iterable[Block], is_our_title: bool = False) -> str:
    """Render a document as a page that needs no other file."""
    css = files("ratestudy.report").joinpath("page.css").read_text(encoding="utf-8")
    return (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f'<link rel="icon" href="data:,">\n<title>{escape(title)}</title>\n'
        f"<style>\n{css}</style>\n</head>\n<body>\n"
        f"<h1>{_marked_up(title) if is_our_title else escape(title)}</h1>\n"
        f"{_html(blocks)}\n</body>\n</html>\n"
    )


def _html(blocks: Iterable[Block]) -> str:
    return "\n".join(map(_block_html, blocks))


def _block_html(block: Block) -> str:
    match block:
        case Heading(text):
            return f"<h2>{escape(text)}</h2>"
        case Paragraph(text, Style.LISTING):
            return f"<pre>{escape(text)}</pre>"
        case Paragraph(text, style, subject, quotes_user):
            opening = f"<b>{escape(subject)}:</b> " if subject else ""
            body = escape(text) if quotes_user else _marked_up(text)
            return f'<p class="{style}">{opening}{body}</p>'
        case Folded(summary, blocks):
            return f"<details><summary>{escape(summary)}</summary>\n{_html(blocks)}\n</details>"
        case Picture(png, caption):
            source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
            return (
                f'<figure class="{"wide" if block.is_wide else "narrow"}">'
                f'<img alt="{escape(caption)}" src="{source}">'
                f"<figcaption>{escape(caption)}</figcaption></figure>"
            )
    lines = ["".join(f"<th>{_marked_up(heading)}</th>" for heading in block.headings)]
    for row in block.rows:
        lines.append("".join(_cell_html(cell, k < block.labels) for k, cell in enumerate(row)))
    body = "\n".join(f"<tr>{line}</tr>" for line in lines)
    return f'<div class="scroll"><table>\n{body}\n</table></div>'


def _cell_html(cell: str | Badge, is_label: bool) -> str:
    if isinstance(cell, Badge):
        badge = f'<span class="verdict {cell.verdict}">{escape(cell.word)}</span>'
        return f'<td class="name">{badge} {escape(cell.whom)}</td>'
    text = escape(cell) if is_label else _marked_up(cell)
    wraps = is_label or len(cell) > _NUMBER_WIDTH
    return f'<td class="name">{text}</td>' if wraps else f"<td>{text}</td>"


def _marked_up(text: str) -> str:
    raised = _POWER.sub(lambda found: f"<sup>{found[1].strip('()')}</sup>", escape(text))
    return _CODE.sub(r"<code>\1</code>", raised).replace("\n", "<br>")
