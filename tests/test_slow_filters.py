"""A check's `seconds`, its progress and Ctrl-C, by a clock that only the filter moves."""

import io
from types import SimpleNamespace

import numpy as np
import pytest

import ratestudy as rs
from tests.calibration.kinds import Autoregression, is_marked

BASE = Autoregression()
FIRST_LOOK = 32 * 4 * (16 + 64 + 256)  # particles


class SlowFilter:
    """Takes a second for each particle, and is interrupted after `patience` of them."""

    def __init__(self, monkeypatch):
        self.now = 0
        self.patience = np.inf
        self.shift = lambda observations: 0
        clock = SimpleNamespace(monotonic=lambda: self.now)
        monkeypatch.setattr("ratestudy.check.watch.time", clock)

    def __call__(self, observations, particles, rng):
        self.now += particles
        if self.now > self.patience:
            raise KeyboardInterrupt
        noise = rng.normal(0, 0.5 * particles**-0.5, len(observations))
        return BASE.kalman(observations)["mean"] + noise + self.shift(observations)

    def check(self, **options):
        settings = {"reference": BASE.kalman, "particles": [16, 64, 256], "tolerance": 0.002}
        return rs.check_filter(self, BASE.model(), **settings | options)


@pytest.fixture
def slow(monkeypatch):
    return SlowFilter(monkeypatch)


def test_no_look_starts_that_would_end_too_late(slow):
    found = slow.check(seconds=2 * FIRST_LOOK)
    assert slow.now == FIRST_LOOK and found.verdict == "inconclusive"
    assert "stopped at `seconds`" in str(found) and "max_particles" not in str(found)


def test_enough_time_changes_nothing(slow):
    assert str(slow.check(seconds=1e12, tolerance=0.01)) == str(slow.check(tolerance=0.01))


@pytest.mark.parametrize(("share", "paths"), [(0.6, 19), (0.1, 3), (1e-4, 2)])
@pytest.mark.parametrize("options", [{}, {"max_bias": 1e-3}, {"reference": "particles"}])
def test_a_first_look_is_cut_short_too(slow, share, paths, options):
    found = slow.check(seconds=share * FIRST_LOOK, **options)
    assert slow.now <= share * FIRST_LOOK + 256 and found.paths == paths
    assert found.verdict == "inconclusive" and "stopped at `seconds`" in str(found)


def test_what_is_finished_can_convict(slow):
    slow.shift = lambda observations: 0.3
    assert slow.check(seconds=0.6 * FIRST_LOOK).verdict == "contradicted"
    assert slow.now <= 0.6 * FIRST_LOOK + 256


def test_a_suspect_that_there_was_no_time_for_does_not_pass(slow):
    slow.shift = lambda observations: 50 * is_marked(observations)
    found = slow.check(seconds=FIRST_LOOK + 1, tolerance=100)
    assert found.verdict == "inconclusive" and "used up its `seconds`" in found.sentence


@pytest.mark.parametrize(
    ("patience", "words"), [(FIRST_LOOK + 2000, "is undecided"), (100, "No look was finished")]
)
def test_ctrl_c_prints_what_the_finished_looks_found(slow, patience, words, capsys):
    slow.patience = patience
    with pytest.raises(KeyboardInterrupt):
        slow.check()
    printed = capsys.readouterr().err
    assert words in printed and ("error at n = 16" in printed) == (patience > FIRST_LOOK)


@pytest.mark.parametrize(
    ("is_terminal", "progress", "is_shown"),
    [(True, None, True), (True, False, False), (False, None, False)],
)
def test_a_terminal_shows_progress_unasked(slow, monkeypatch, is_terminal, progress, is_shown):
    stream = io.StringIO()
    stream.isatty = lambda: is_terminal
    monkeypatch.setattr("sys.stderr", stream)
    slow.check(tolerance=0.1, progress=progress)
    lines = stream.getvalue().split("\r")
    assert any("32 data sets, n = 16, 64, 256. At number 7," in line for line in lines) == is_shown
    assert "\n" not in stream.getvalue() and not "".join(lines[-2:]).strip()
