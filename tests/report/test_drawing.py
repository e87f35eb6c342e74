import sys
from functools import partial

import pytest
from matplotlib.figure import Figure

from ratestudy import forks
from ratestudy.report.style import render, rendered


def line(slope):
    figure = Figure(figsize=(1, 1))
    figure.add_subplot().plot([0, 1], [0, slope])
    return figure


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")
def test_forks_draw_the_same_files_in_the_same_order(monkeypatch):
    monkeypatch.setattr("ratestudy.report.style.can_fork", lambda: True)
    plots = [partial(line, slope) for slope in (1, -1, 0)]
    assert rendered(plots) == [render(plot()) for plot in plots]


def test_nothing_is_forked_beside_jax(monkeypatch):
    monkeypatch.setattr(forks.threading, "enumerate", list)
    monkeypatch.delitem(sys.modules, "jax", raising=False)
    assert forks.can_fork() == (sys.platform == "linux")
    monkeypatch.setitem(sys.modules, "jax", None)
    assert not forks.can_fork()
