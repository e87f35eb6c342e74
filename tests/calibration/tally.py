"""Counts of what was right among what was tried, and the cases that were not."""

import json
from collections import Counter
from dataclasses import dataclass, field
from functools import cache

from tests.support import ROOT

CALIBRATION = ROOT / "results/calibration.json"
CHECKS = ROOT / "results/checks.json"
_JOIN = " / "  # the words of a key


@dataclass
class Tally:
    tried: Counter = field(default_factory=Counter)
    hits: Counter = field(default_factory=Counter)
    notes: list = field(default_factory=list)

    def count(self, what, is_hit, note=""):
        """`what` is a tuple, whose first word is the measure and whose rest says of what."""
        self.tried[what] += 1
        self.hits[what] += bool(is_hit)
        self.notes += [note] if note else []

    def add(self, other):
        self.tried.update(other.tried)
        self.hits.update(other.hits)
        self.notes += other.notes

    def share(self, *start):
        """Return the hits and the tries of all that begins so."""
        keys = [key for key in self.tried if key[: len(start)] == start]
        return sum(self.hits[key] for key in keys), sum(self.tried[key] for key in keys)

    def cover(self, what, row, truth):
        """Count whether a row's interval covers the truth, apart from those that have a flag."""
        self.count(("flagged", *what) if row.flag else what, row.low <= truth <= row.high)


def store(seed, tally, file=CALIBRATION):
    counts = {
        _JOIN.join(key): f"{tally.hits[key]} of {tries}" for key, tries in tally.tried.items()
    }
    content = {"seed": seed, "counts": dict(sorted(counts.items()))}
    file.write_text(json.dumps(content, indent=1) + "\n", encoding="utf-8")


@cache
def stored(file=CALIBRATION):
    """Return the tally of the stored calibration."""
    content = json.loads(file.read_text(encoding="utf-8"))
    tally = Tally()
    for name, counts in content["counts"].items():
        key = tuple(name.split(_JOIN))
        tally.hits[key], tally.tried[key] = map(int, counts.split(" of "))
    return tally
