"""Pieces of Markdown."""


def table(headings, rows):
    """A table, between the blank lines that set it apart from the comments around it."""
    lines = [f"| {' | '.join(row)} |" for row in (headings, *rows)]
    return "\n\n" + "\n".join([lines[0], "|---" * len(headings) + "|", *lines[1:]]) + "\n\n"


def two_figures(value):
    return f"{float(f'{value:.2g}'):,g}"
