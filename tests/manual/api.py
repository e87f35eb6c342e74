"""docs/api.md, from the docstrings of the public names."""

import inspect
import re
import textwrap

import ratestudy as rs

# By the start of the module that defines a name. The first that fits counts.
SECTIONS = {
    "Testing a filter": ("testing", "report.check"),
    "Studies": ("workflow", "study", "report.results", "records"),
    "Models and observations": ("model",),
    "The exact filter": ("reference", "theory"),
    "Particle filters": ("filters",),
    "Measures and the norm": ("measures",),
    "Figures": ("report",),
    "Errors": ("errors",),
}
OPENING = """# API

Every name that `ratestudy` exports, from its docstring. [From Python](library.md) shows them at
work. In the examples, `np` is NumPy, `rng` a generator, `model` the starter's model and `observed`
a record of it. `METHODS` maps the name of each [method](methods.md) to its filter.
"""


def section_of(name):
    module = getattr(rs, name).__module__.removeprefix("ratestudy.")
    return next(title for title, starts in SECTIONS.items() if module.startswith(starts))


def api_page():
    names = [name for name in sorted(rs.__all__, key=str.lower) if callable(getattr(rs, name))]
    sections = {title: [name for name in names if section_of(name) == title] for title in SECTIONS}
    lines = [OPENING, "| about | names |", "|---|---|"]
    for title, own in sections.items():
        lines.append(f"| {title} | {', '.join(f'[{name}](#{name.lower()})' for name in own)} |")
    for title, own in sections.items():
        lines += [f"\n## {title}", *(f"\n{entry(name)}" for name in own)]
    return "\n".join(lines) + "\n"


def entry(name):
    value = getattr(rs, name)
    summary, *rest = re.split(r"\n\n(\w+)\n-{3,}\n", inspect.getdoc(value))
    calls = [f"`{call(name, value)}`"] if inspect.isfunction(value) else []
    parts = [f"### {name}", *calls, escaped(summary)]
    for heading, body in zip(rest[::2], rest[1::2], strict=True):
        if heading == "Examples":
            parts.append(f"```pycon\n{body}\n```")
        else:
            parts.append(f"{heading}:\n\n" + "\n".join(map(item, re.split(r"\n(?! )", body))))
    if methods := [item(text) for text in methods_of(value)]:
        parts.append("Methods:\n\n" + "\n".join(methods))
    return "\n\n".join(parts)


def call(name, function):
    bare = [
        parameter.replace(annotation=inspect.Parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name != "self"
    ]
    return f"{name}{inspect.Signature(bare)}"


USEFUL = {
    *("h", "log_ratio", "sample", "move", "motion", "transform", "normalised", "signal", "observe"),
    *("from_measurements", "time_of", "select", "first_values", "next_values", "run"),
}


def methods_of(cls):
    for name in sorted(USEFUL) if inspect.isclass(cls) else ():
        method = getattr(cls, name, None)
        if inspect.isroutine(method) and (text := inspect.getdoc(method)):
            yield f"{call(name, method)}\n{text}"


def item(text):
    first, _, description = text.partition("\n")
    names, _, kind = first.partition(" : ")
    line = f"`{names}`" + (f" ({escaped(kind)})" if kind else "")
    line += f": {escaped(' '.join(description.split()))}" if description else ""
    return textwrap.fill(
        line, 100, initial_indent="- ", subsequent_indent="  ", break_on_hyphens=False
    )


def escaped(text):
    """Formulas outside backticks, kept from being read as emphasis."""
    pieces = text.split("`")
    pieces[::2] = [re.sub(r"(?<![A-Za-z0-9])_|\*", r"\\\g<0>", piece) for piece in pieces[::2]]
    return "`".join(pieces)
