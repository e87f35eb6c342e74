"""A run's time, against clocks that the test sets."""

import numpy as np
import pytest

import ratestudy as rs
from ratestudy.execution import stopwatch
from ratestudy.filters.clouds import CloudFilter
from ratestudy.measures.trace import ReadoutPlan
from tests.support import model


class Machine:
    def __init__(self, monkeypatch, tick=2**-20):
        self.now = self.cpu = self.queued = 50.0
        monkeypatch.setattr(stopwatch.time, "perf_counter", lambda: self.now)
        monkeypatch.setattr(stopwatch, "_cpu_seconds", lambda: self.cpu // tick * tick)
        monkeypatch.setattr(stopwatch, "_cpu_tick", lambda: tick)
        monkeypatch.setattr(stopwatch, "_seconds_queued", lambda: self.queued)

    def spend(self, elapsed, cpu, queued):
        self.now += elapsed
        self.cpu += cpu
        self.queued += queued


@pytest.mark.parametrize(
    ("spent", "tasks", "seconds"),
    [((3, 0, 0), 1, 3), ((3, 12, 0), 1, 12), ((3, 1, 2), 1, 1), ((3, 12, 0), 4, 3)],
    ids=["waiting, or a coarse clock", "many cores", "a busy machine", "other tasks' cores"],
)
@pytest.mark.parametrize("eager", [False, True])
def test_a_runs_seconds(spent, tasks, seconds, eager, monkeypatch, rng):
    machine = Machine(monkeypatch)
    monkeypatch.setattr(stopwatch, "_TASK_THREADS", set(range(tasks)))

    class Working:
        def run(self, *arguments):
            return list(self.snapshots()) if eager else self.snapshots()

        def snapshots(self):
            machine.spend(*spent)
            yield rs.Snapshot(rs.AtomicMeasure([[0.0]], 1.0))

    line = model()
    record = line.problem.bind(rs.Observations(0.5, [0, 0]))
    with stopwatch.Stopwatch() as watch:
        plan = ReadoutPlan(record.readouts[-1:])
        next(CloudFilter(Working).traces(line, record, 4, 1, rng, plan, watch.time))
    assert watch.seconds == seconds


@pytest.mark.parametrize(("cores", "seconds"), [(1, 0.0007), (1, 0.023), (4, 0.09)])
@pytest.mark.parametrize("calls", [1, 5])
def test_a_coarse_cpu_clock_adds_nothing_to_the_mean(cores, seconds, calls, monkeypatch):
    machine = Machine(monkeypatch, tick=1 / 64)
    times = []
    for _ in range(500):
        with stopwatch.Stopwatch() as watch:
            for _ in range(calls):
                watch.time(lambda: machine.spend(seconds, cores * seconds, 0))
        times.append(watch.seconds)
    assert np.mean(times) == pytest.approx(calls * cores * seconds, rel=1e-3)


def test_the_cpu_clocks_tick_is_measured(monkeypatch):
    readings = iter([3.0, 3.0, 3.0, 3.01])
    monkeypatch.setattr(stopwatch, "_cpu_seconds", lambda: next(readings))
    assert stopwatch._cpu_tick.__wrapped__() == pytest.approx(0.01)


@pytest.mark.parametrize(("cores", "seconds"), [(1, 6), (3, 18)])
def test_measuring_between_calls_is_left_out_and_the_cpu_clock_is_read_twice(
    cores, seconds, monkeypatch
):
    machine = Machine(monkeypatch)
    readings = []
    monkeypatch.setattr(stopwatch, "_cpu_seconds", lambda: readings.append(1) or machine.cpu)
    with stopwatch.Stopwatch() as watch:
        for _ in range(4):  # a quarter of each stretch is spent in the queue
            watch.time(lambda: machine.spend(2, 1.5 * cores, 0.5))
            machine.spend(8, 6, 2)
    assert (watch.seconds, len(readings)) == (pytest.approx(seconds), 2)
