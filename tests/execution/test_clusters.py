"""Clusters that grow, stall or differ from the client, and workers that must share memory."""

import pickle
import pickletools
import sys
import threading
import time
from contextlib import contextmanager
from types import SimpleNamespace

import pytest
from distributed import Client, KilledWorker, LocalCluster, Status

import ratestudy as rs
from ratestudy.execution import shipping
from tests.support import cli, write_study

pytestmark = pytest.mark.usefixtures("no_figures")


@contextmanager
def threaded_cluster(workers, memory_limit=0):
    loopback = {"protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    size = {"n_workers": workers, "threads_per_worker": 1, "memory_limit": memory_limit}
    with (
        LocalCluster(processes=False, **loopback, **size) as local,
        Client(local, set_as_default=False) as client,
    ):
        yield local, client


@pytest.mark.slow
def test_an_adaptive_cluster_is_shown_enough_work_to_grow(tmp_path):
    """No worker starts until every task is queued, so nothing depends on how long they take."""
    queued = [0]
    with threaded_cluster(0) as (local, client):

        async def target():
            queued.append(len(local.scheduler.tasks))
            return int(max(queued) >= 30)

        local.adapt(minimum=0, interval="100ms").target = target
        study = write_study(tmp_path, {"sweep.paths": 30})
        assert rs.run_study(study, client=client, wait=60, progress=False).complete
    assert max(queued) >= 30


def die():
    worker = SimpleNamespace(address="tcp://127.0.0.1:1")
    raise KilledWorker("a task", worker, 0)


def test_after_a_death_a_long_queue_is_taken_back_and_none_of_it_is_lost(tmp_path, monkeypatch):
    calls = []

    def first_dies(payload):
        calls.append(payload)
        return die if len(calls) == 1 else shipping.checked_call(payload)

    monkeypatch.setattr("ratestudy.execution.workers.checked_call", first_dies)
    with threaded_cluster(1) as (local, _):
        study = write_study(tmp_path, {"sweep.paths": 30})
        results = rs.run_study(study, scheduler=local.scheduler_address, progress=False)
    tasks = 32
    assert results.complete and tasks + 1 < len(calls) <= 2 * tasks


RELEASE = threading.Event()


def hang():
    sys.modules[__name__].RELEASE.wait(120)


def stall(kind, local, client):
    worker = local.workers[0]
    if kind == "is paused":
        worker.loop.add_callback(setattr, worker, "status", Status.paused)
        return
    RELEASE.clear()
    future = client.submit(hang, workers=[worker.address])
    while not worker.active_keys:
        RELEASE.wait(0.01)
    future.cancel()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["is paused", "is still busy with a cancelled task"])
@pytest.mark.parametrize("workers", [1, 2])
def test_a_stalled_worker_is_named_and_passed_over(kind, workers, tmp_path, monkeypatch):
    monkeypatch.setattr("ratestudy.execution.workers._WATCH_SECONDS", 0.1)
    study = write_study(tmp_path, {"sweep.paths": 12})
    with threaded_cluster(workers) as (local, client):
        stall(kind, local, client)
        time.sleep(1.5)  # for its next heartbeat to tell the scheduler
        try:
            if workers == 2:
                assert rs.run_study(study, client=client).complete
            else:
                with pytest.raises(rs.RatestudyError, match=f"can work for 0 s: tcp.* {kind}"):
                    rs.run_study(study, client=client, wait=0)
        finally:
            RELEASE.set()


def test_a_worker_with_too_little_memory_is_named(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("ratestudy.execution.budget._PROCESS_BYTES", 9e9)
    with threaded_cluster(1, memory_limit=10e9) as (_, client):
        rs.run_study(write_study(tmp_path, {"sweep.paths": 1}), client=client)
    assert "10,000 MB for each thread, but the study needs about 9,0" in capsys.readouterr().err


def test_a_cluster_whose_workers_are_all_too_small_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("ratestudy.execution.budget._PROCESS_BYTES", 900e9)
    with threaded_cluster(1, memory_limit=10e9) as (_, client):
        monkeypatch.setattr(client, "submit", None)
        with pytest.raises(rs.RatestudyError, match=r"about 900 GB.* largest worker has 10 GB"):
            rs.run_study(write_study(tmp_path), client=client)


def test_another_python_is_refused_before_any_code_is_unpickled(tmp_path, monkeypatch):
    monkeypatch.setattr(shipping, "_PYTHON", "Python 3.99")
    call = shipping.checked_call(b"no pickle")
    names = {argument for _, argument, _ in pickletools.genops(pickle.dumps(call))}
    assert not any(str(name).startswith(("cloudpickle", "ratestudy")) for name in names)
    assert call() == f"Python {sys.version_info.major}.{sys.version_info.minor}"
    refusal = pytest.raises(rs.RatestudyError, match=r"has Python 3\.\d+, but .* Python 3\.99")
    with threaded_cluster(1) as (_, client), refusal:
        rs.run_study(write_study(tmp_path), client=client)


def test_no_more_workers_are_planned_than_fit(tmp_path):
    result = cli("run", write_study(tmp_path), "--dry-run", "--workers", 64, "--memory", 1)
    assert "on 3 worker(s)" in result.stdout
