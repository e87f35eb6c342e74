"""Fixtures that leave one grid solver, since otherwise the next would answer for a broken one."""

import pytest

from ratestudy.reference import solvers
from ratestudy.reference.quadrature import quadrature_applies
from ratestudy.reference.solvers import Fourier, Quadrature


def force(monkeypatch, kind):
    def only(model, tolerance):
        if kind is Quadrature and not quadrature_applies(model):
            pytest.skip("quadrature needs normal steps on a line")
        return [kind(model, tolerance)]

    monkeypatch.setattr(solvers, "_grid_solvers", only)


@pytest.fixture
def by_fourier(monkeypatch):
    force(monkeypatch, Fourier)


@pytest.fixture
def by_quadrature(monkeypatch):
    force(monkeypatch, Quadrature)


@pytest.fixture(params=[Fourier, Quadrature], ids=lambda kind: kind.name)
def each_solver(request, monkeypatch):
    force(monkeypatch, request.param)
    return request.param.name
