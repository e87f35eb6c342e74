"""Faults and clusters, with real processes on loopback."""

import asyncio
import json
import os
import re
import resource
import shutil
import signal
import socket
import ssl
import subprocess
import sys
import time
from contextlib import contextmanager, suppress

import dask
import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster

import ratestudy as rs
from ratestudy.analysis.stored import as_csv
from ratestudy.execution import connection
from tests.support import COMMAND, ROOT, cli, fill, write_study

pytestmark = pytest.mark.usefixtures("no_figures")

LOOPBACK = {
    "processes": False,
    "protocol": "tcp://",
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
}

# A filter that waits while a file exists, so that a test can act at a known point of a run.
GATED = """
import os, time
import ratestudy

class Gated:
    calls = 0

    def run(self, *arguments):
        Gated.calls += 1
        while Gated.calls > 16 and os.path.exists(os.environ.get("GATE", "")):
            time.sleep(0.02)
        return ratestudy.METHODS["branching"].run(*arguments)

class Failing:
    def run(self, model, observed, particles, rng, readouts):
        if particles == 64 and observed.epsilon == 0.25 and observed.increments[0, 0] > 0:
            raise ValueError("no luck")
        return ratestudy.METHODS["branching"].run(model, observed, particles, rng, readouts)
"""


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.05)
    return value


def ended(processes):
    with suppress(psutil.NoSuchProcess):
        return all(not p.is_running() or p.status() == psutil.STATUS_ZOMBIE for p in processes)


def workers_of(client):
    return [child for child in client.children() if "--multiprocessing-fork" in child.cmdline()]


@contextmanager
def started(*command, limit=lambda: None, **options):
    def prepare():
        # A shell starts a background job with SIGINT ignored, and its children inherit that.
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        limit()

    process = psutil.Popen(
        list(map(str, command)),
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=prepare,
        **options,
    )
    try:
        yield process
    finally:
        with suppress(psutil.NoSuchProcess):
            process.kill()
        process.communicate()


def gated_study(folder, **changes):
    (folder / "gated.py").write_text(GATED)
    return write_study(folder, {"sweep.methods": "gated:Gated", "sweep.paths": 24} | changes)


def assert_as_undisturbed(study, out):
    """Against the same tasks run one after another, without Dask."""
    fill(study, out.parent / "undisturbed", compiled=False)
    expected = rs.load_results(out.parent / "undisturbed")
    assert (out / "errors.csv").read_text() == as_csv(expected.errors)
    assert (out / "fits.csv").read_text() == as_csv(expected.fits)


def assert_closed_to_strangers(port):
    """Dask greets anyone whom it lets in, and its pages answer /health."""
    trusting = ssl.create_default_context()
    trusting.check_hostname = False
    trusting.verify_mode = ssl.CERT_NONE
    for wrap in (lambda plain: plain, trusting.wrap_socket):
        answer = b""
        with (
            suppress(OSError),
            wrap(socket.create_connection(("127.0.0.1", port), 0.5)) as stranger,
        ):
            stranger.sendall(b"GET /health HTTP/1.0\r\n\r\n")
            while len(answer) < 300 and (more := stranger.recv(300)):
                answer += more
        assert b"pickle-protocol" not in answer and b"200 OK" not in answer


@pytest.mark.slow
def test_one_run_through_every_fault_ends_as_if_undisturbed(tmp_path):
    study, out, gate = gated_study(tmp_path), tmp_path / "out", tmp_path / "gate"
    command, environment = (
        (*COMMAND, "run", study, "--out", out, "--workers", 2),
        os.environ | {"GATE": str(gate)},
    )
    gate.touch()

    def shards():
        return len(list(out.glob("rows/runs/*.parquet")))

    def fill_the_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (6000, 6000))  # room for a manifest, not a shard

    for fault in (signal.SIGINT, signal.SIGKILL):
        before = shards()
        with started(*command, env=environment, start_new_session=True) as run:
            wait_for(lambda before=before: shards() >= before + 2)
            workers = run.children(recursive=True)
            sockets = [
                c for p in (run, *workers) for c in p.net_connections() if c.status == "LISTEN"
            ]
            assert len(workers_of(run)) == 2 and {c.laddr.ip for c in sockets} == {"127.0.0.1"}
            for listening in sockets if fault == signal.SIGINT else ():
                assert_closed_to_strangers(listening.laddr.port)
            second = cli("run", study, "--out", out)
            assert second.exit_code == 2 and "in use" in second.stderr
            # A terminal sends Ctrl-C to the whole group.
            (os.killpg if fault == signal.SIGINT else os.kill)(run.pid, fault)
            message = run.communicate(timeout=60)[1]
            assert "Traceback" not in message and (fault == signal.SIGKILL or "resumes" in message)
            wait_for(lambda workers=workers: ended(workers))
    assert cli("check", out).exit_code == 1
    assert "partial" in cli("report", out).stdout and "partial" in (out / "report.html").read_text()
    assert cli("check", out).exit_code == 1

    with started(*command, limit=fill_the_disk) as run:
        message = run.communicate(timeout=120)[1]
        assert run.returncode == 1 and "cannot be written" in message and "Traceback" not in message

    before = shards()
    with started(*command, env=environment) as run:
        wait_for(lambda: shards() >= before + 2)
        for worker in workers_of(run):
            worker.kill()
        gate.unlink()
        message = run.communicate(timeout=120)[1]
        assert run.returncode == 0 and "Resuming" in message and "Traceback" not in message
    assert_as_undisturbed(study, out)


@pytest.mark.slow
def test_ctrl_c_while_the_workers_start_is_quiet_and_leaves_none(tmp_path):
    command = *COMMAND, "run", write_study(tmp_path), "--out", tmp_path / "out", "--workers", 2
    with started(*command, start_new_session=True) as run:
        workers = wait_for(lambda: workers_of(run))
        time.sleep(0.1)  # into their imports
        os.killpg(run.pid, signal.SIGINT)
        message = run.communicate(timeout=60)[1]
    assert "Traceback" not in message and "resumes" in message and ended(workers)


@pytest.mark.slow
def test_two_at_once_from_a_script_without_a_guard_whatever_dask_requires(tmp_path):
    study, script = write_study(tmp_path), tmp_path / "script.py"
    script.write_text(
        "import sys, ratestudy, ratestudy.report.writing as w\nw.exhibits = lambda results: ()\n"
        "ratestudy.run_study(*sys.argv[1:], workers=1, progress=False)\n"
    )
    strict = os.environ | {"DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION": "True"}
    strict |= {
        "DASK_DISTRIBUTED__COMM__DEFAULT_SCHEME": "tls",
        "DASK_DISTRIBUTED__COMM__TLS__CA_FILE": "absent.pem",
    }
    with (
        started(sys.executable, script, study, tmp_path / "a", env=strict) as first,
        started(sys.executable, script, study, tmp_path / "b") as second,
    ):
        for process in (first, second):
            assert process.communicate(timeout=150)[1] == "" and process.returncode == 0
    assert (tmp_path / "a/errors.csv").read_text() == (tmp_path / "b/errors.csv").read_text()


SCRIPT = """
import shutil, sys, ratestudy, ratestudy.report.writing
from scipy.stats import uniform
from kit.filters import Mine
from ratestudy.execution.shipping import Parcel

class Noisy(Mine):
    def select(self, step, rng):
        return ratestudy.Selection(step.weights > 0, step.weights * (0.5 + uniform.rvs()))

def pack_then_hide(self, call, pack=Parcel.pack):
    shutil.rmtree("kit", ignore_errors=True)  # the workers share no disk
    return pack(self, call)

ratestudy.report.writing.exhibits = lambda results: ()
sweep = {"methods": [Mine(), Noisy()], "epsilon": 0.5, "particles": 16, "paths": 2}
study = ratestudy.Study(model=ratestudy.load_study("study.toml").model, sweep=sweep)
here = ratestudy.run_study(study, debug=True).errors.rms.tolist()
Parcel.pack = pack_then_hide
print(ratestudy.run_study(study, scheduler=sys.argv[1]).errors.rms.tolist() == here)
"""


def assert_a_script_ships_its_modules(folder, address):
    """And that SciPy's draws are seeded on a worker as they are in the script's own process."""
    (folder / "kit").mkdir(parents=True)
    (folder / "kit/filters.py").write_text(
        "import ratestudy\nclass Mine(ratestudy.SelectionFilter):\n"
        "    def select(self, step, rng): return None\n"
    )
    (folder / "script.py").write_text(SCRIPT)
    write_study(folder)
    command = [sys.executable, "script.py", address]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    assert done.stdout == "True\n", done.stderr


@pytest.mark.slow
def test_a_dask_cluster_of_separate_processes(tmp_path):
    (home := tmp_path / "client").mkdir()
    study, address_file = gated_study(home, **{"sweep.paths": 4}), tmp_path / "scheduler.json"
    dask = sys.executable, "-m", "dask"
    loopback = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
    other = tmp_path / "other"
    shutil.copytree(
        ROOT / "ratestudy", other / "ratestudy", ignore=shutil.ignore_patterns("__pycache__")
    )
    with (other / "ratestudy/version.py").open("a") as file:
        file.write('__version__ = "0.0.1"\n')
    with started(
        *dask, "scheduler", *loopback, "--port", 0, "--scheduler-file", address_file, cwd=tmp_path
    ):
        wait_for(lambda: address_file.exists() and address_file.read_text().endswith("}"))
        address = json.loads(address_file.read_text())["address"]
        run = "run", study, "--out", tmp_path / "out", "--scheduler", address
        worker = *dask, "worker", address, *loopback, "--no-nanny", "--nthreads", 1
        empty = cli(*run, "--wait", 0)
        assert empty.exit_code == 1 and "no workers" in empty.stderr
        with started(*worker, cwd=other, env=os.environ | {"PYTHONPATH": str(other)}):
            refused = cli(*run, "--wait", 120)
            assert refused.exit_code == 1 and "ratestudy 0.0.1" in refused.stderr
        with started(*worker, cwd=tmp_path):
            loaded = rs.load_study(study)
            (home / "gated.py").rename(home / "hidden")  # the workers share no disk
            rs.run_study(loaded, tmp_path / "out", scheduler=address, wait=120, progress=False)
            assert_a_script_ships_its_modules(tmp_path / "scripts", address)
    (home / "hidden").rename(home / "gated.py")
    assert_as_undisturbed(study, tmp_path / "out")


@pytest.mark.slow
def test_an_absent_scheduler(tmp_path, monkeypatch):
    monkeypatch.setattr(connection, "_CONNECT_SECONDS", 1)
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        result = cli(
            "run", write_study(tmp_path), "--out", tmp_path / "out", "--scheduler", address
        )
    assert result.exit_code == 1 and f"no Dask scheduler answered at {address}" in result.stderr


@pytest.fixture
def client():
    options = {
        "n_workers": 1,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with Client(processes=False, protocol="tcp://", set_as_default=False, **options) as running:
        yield running


def test_a_failure_is_named_and_never_averaged_away(client, tmp_path):
    study = gated_study(tmp_path, **{"sweep.methods": "gated:Failing", "sweep.paths": 8})
    coordinates = (
        r"measure=physical, path=\d, epsilon=0.25, method=gated:Failing, particles=64, replicate=0"
    )
    with pytest.raises(rs.RatestudyError, match=coordinates + ": ValueError..no luck.. .gated.py"):
        rs.run_study(study, tmp_path / "out", client=client)
    assert "no luck" in (tmp_path / "out/report.html").read_text()
    assert rs.load_results(tmp_path / "out").errors.flag.str.contains("partial").all()
    assert cli("check", tmp_path / "out").exit_code == 1


@pytest.mark.slow
def test_a_users_client_is_fed_through_a_bounded_window(client, monkeypatch, tmp_path):
    held, submit = [], client.submit

    def counting(*arguments, **options):
        held.append(len(client.futures))
        return submit(*arguments, **options)

    monkeypatch.setattr(client, "submit", counting)
    results = rs.run_study(write_study(tmp_path, {"sweep.paths": 30}), client=client)
    assert results.complete and len(held) == 32 and max(held) < 8 and client.status == "running"


@pytest.mark.slow
def test_an_unreachable_tolerance_stops_the_study_and_names_one_in_reach(client, tmp_path):
    study = write_study(tmp_path, {"reference.tolerance": 1e-17})
    with pytest.raises(rs.RatestudyError, match=r"(?s)lists 1\..*in reach .*reference.tolerance"):
        rs.run_study(study, client=client)


@pytest.mark.parametrize("address", ["foo://127.0.0.1:1", "tcp://127.0.0.1:port"])
def test_a_malformed_address_is_bad_input(address, tmp_path):
    result = cli("run", write_study(tmp_path), "--out", tmp_path / "out", "--scheduler", address)
    assert result.exit_code == 2 and "is not a Dask address" in result.stderr


@pytest.mark.parametrize(
    "address, settings, words",
    [
        ("tls://127.0.0.1:1", {}, "needs certificates"),
        (
            "tls://127.0.0.1:1",
            {
                "distributed.comm.tls.ca-file": "absent.pem",
                "distributed.comm.tls.client.cert": "absent.pem",
            },
            "cannot load",
        ),
        ("tcp://127.0.0.1:1", {"distributed.comm.require-encryption": True}, "give its tls://"),
    ],
)
def test_a_want_of_encryption_is_named(address, settings, words, tmp_path):
    with dask.config.set(settings):
        result = cli(
            "run", write_study(tmp_path), "--out", tmp_path / "out", "--scheduler", address
        )
    assert result.exit_code == 2 and words in result.stderr


def test_an_asynchronous_client_is_refused(tmp_path):
    async def attempt():
        async with (
            LocalCluster(n_workers=0, asynchronous=True, **LOOPBACK) as local,
            Client(local, asynchronous=True) as client,
        ):
            with pytest.raises(rs.InputError, match="asynchronous=False"):
                rs.run_study(write_study(tmp_path), client=client)

    asyncio.run(attempt())


FAULTY = """
import os, time
import numpy as np
import ratestudy

class Exits(ratestudy.SelectionFilter):
    def select(self, step, rng):
        os._exit(3)

class Leaks(ratestudy.SelectionFilter):
    def select(self, step, rng):
        kept = []
        for _ in range(100):
            kept.append(np.ones(2**22))
            time.sleep(0.02)

class Breaks(ratestudy.SelectionFilter):
    def select(self, step, rng):
        breakpoint()

class Stalls(ratestudy.SelectionFilter):
    def select(self, step, rng):
        if os.path.exists(os.environ["GATE"]):
            os.unlink(os.environ["GATE"])
            time.sleep(3)

class Heavy(ratestudy.SelectionFilter):
    table = None

    def select(self, step, rng):
        if Heavy.table is None:
            Heavy.table = np.ones(60_000_000)
            time.sleep(2)

class CrashesOnce(ratestudy.SelectionFilter):
    def select(self, step, rng):
        if not os.path.exists("crashed"):
            open("crashed", "w").close()
            os.kill(os.getpid(), 11)

class LooksAround(ratestudy.SelectionFilter):
    def select(self, step, rng):
        import multiprocessing, numba, threadpoolctl

        assert {pool["num_threads"] for pool in threadpoolctl.threadpool_info()} == {1}
        assert numba.config.NUMBA_NUM_THREADS == 1 and "PYTHONSAFEPATH" not in os.environ
        assert os.environ["MALLOC_TRIM_THRESHOLD_"] == str(2**26)
        assert not multiprocessing.current_process().daemon

class Global(ratestudy.SelectionFilter):
    def select(self, step, rng):
        w = step.weights
        return ratestudy.Selection(np.random.multinomial(step.particles, w / w.sum()), w.mean())
"""


def faulty_study(folder, *methods):
    (folder / "faulty.py").write_text(FAULTY)
    names = ["weighted", *(f"faulty:{name}" for name in methods)]
    return write_study(folder, {"sweep.methods": names, "sweep.paths": 2})


@pytest.mark.slow
def test_crashes_are_laid_at_the_right_door_and_healthy_runs_are_kept(tmp_path):
    study = faulty_study(tmp_path, "Exits", "Leaks", "Breaks")
    result = cli("run", study, "--out", tmp_path / "out", "--workers", 1, "--memory", 0.8)
    results = rs.load_results(tmp_path / "out")
    assert (
        result.exit_code == 1
        and set(results.errors.method) == {"weighted"}
        and results.stored_runs == 16
    )
    causes = {
        "Exits": "exit code 3$",
        "Leaks": "grew to .* GB",
        "Breaks": r"breakpoint\(\) in faulty.py, line 19",
    }
    blamed = [
        (re.search("method=faulty:(\\w+)", text)[1], text) for text in results.manifest.failures
    ]
    assert {name for name, _ in blamed} == causes.keys()
    assert all(re.search(causes[name], text) for name, text in blamed), blamed


@pytest.mark.slow
def test_a_slow_run_is_named(client, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("GATE", str(tmp_path / "gate"))
    monkeypatch.setattr("ratestudy.execution.dispatch._SILENT_SECONDS", 1.2)
    (tmp_path / "gate").touch()
    assert rs.run_study(faulty_study(tmp_path, "Stalls"), client=client).complete
    assert re.search("No task has ended for .*path=0, .*faulty:Stalls", capsys.readouterr().err)


@pytest.mark.slow
def test_a_death_between_a_tasks_end_and_its_fetch_is_survived(tmp_path, monkeypatch):
    fetches = []

    def kill_then_fetch(client, *arguments, gather=Client._gather, **options):
        fetches.append(arguments)
        if len(fetches) == 3:
            workers = workers_of(psutil.Process())
            for worker in workers:
                worker.kill()
            wait_for(lambda: ended(workers))
        return gather(client, *arguments, **options)

    monkeypatch.setattr(Client, "_gather", kill_then_fetch)
    study = write_study(tmp_path)
    assert cli("run", study, "--out", tmp_path / "out", "--workers", 1).exit_code == 0
    assert len(fetches) >= 3
    assert_as_undisturbed(study, tmp_path / "out")


@pytest.mark.slow
def test_workers_that_do_not_fit_together_are_thinned_and_no_method_is_blamed(tmp_path):
    study = faulty_study(tmp_path, "Heavy")
    ran = cli("run", study, "--out", tmp_path / "out", "--workers", 2, "--memory", 1.3)
    assert ran.exit_code == 0 and "A worker died" in ran.stderr


UNGUARDED = """
import os, pathlib, sys
import ratestudy, ratestudy.report.writing, threadpoolctl

ratestudy.report.writing.exhibits = lambda results: ()
os.chdir("project")
with open("starts", "a") as file:
    file.write("x")
before = dict(os.environ)
results = ratestudy.run_study("study.toml", workers=1, progress=False)
print(results.complete, os.environ == before, __spec__)
"""


@pytest.mark.slow
def test_a_script_runs_once_though_a_worker_crashes_and_is_left_as_it_was(tmp_path):
    (project := tmp_path / "project").mkdir()
    (project / "signal.py").write_text("raise SystemExit('not the standard library')")
    faulty_study(project, "CrashesOnce", "LooksAround")
    (tmp_path / "script.py").write_text(UNGUARDED)
    bare = {k: v for k, v in os.environ.items() if not k.endswith("_NUM_THREADS")}
    done = subprocess.run(
        [sys.executable, "script.py"], cwd=tmp_path, env=bare, capture_output=True, text=True
    )
    assert (done.stdout, done.stderr) == ("True True None\n", "")
    assert (project / "starts").read_text() == "x" and (project / "crashed").exists()


@pytest.mark.slow
def test_a_study_runs_from_a_process_of_the_users_pool(tmp_path):
    (tmp_path / "script.py").write_text(
        "import multiprocessing, ratestudy, ratestudy.report.writing as writing\n"
        "writing.exhibits = lambda results: ()\n"
        "def run(file): return ratestudy.run_study(file, workers=1).complete\n"
        "with multiprocessing.get_context('fork').Pool(1) as pool:\n"
        "    print(pool.map(run, ['study.toml']))\n"
    )
    write_study(tmp_path)
    done = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True)
    assert done.stdout == b"[True]\n", done.stderr


def test_a_filter_that_uses_the_global_generator_is_repeatable(tmp_path):
    study, errors = faulty_study(tmp_path, "Global"), []
    for seed in (1, 2):
        np.random.seed(seed)  # noqa: NPY002
        fill(study, tmp_path / str(seed))
        assert np.random.random() == np.random.RandomState(seed).random()  # noqa: NPY002
        errors.append(rs.load_results(tmp_path / str(seed)).errors.rms.tolist())
    assert errors[0] == errors[1]


NEVER_ENDING = """
import ctypes, pathlib, subprocess, sys, time

def stuck(observations, particles, rng):
    subprocess.Popen([sys.executable, "-c", "import time; time.sleep(300)"])
    pathlib.Path(__file__).with_suffix(".begun").touch()
    ctypes.PyDLL(None).sleep(300)  # which keeps Python's lock

def draw():
    pathlib.Path(__file__).with_suffix(".begun").touch()
    time.sleep(300)

if __name__ == "__main__":
    import os
    from ratestudy.report.style import rendered
    os.sched_getaffinity = lambda _: {0, 1}
    rendered([draw, draw])
"""


@pytest.mark.slow
@pytest.mark.parametrize("stage", ["filtering", "drawing"])
def test_no_process_outlives_a_killed_run(stage, tmp_path):
    (tmp_path / "never.py").write_text(NEVER_ENDING)
    study = write_study(tmp_path, {"sweep.methods": ["never:stuck"], "error": None})
    commands = {
        "filtering": (*COMMAND, "run", study, "--out", tmp_path / "out", "--workers", 1),
        "drawing": (sys.executable, tmp_path / "never.py"),
    }
    with started(*commands[stage]) as run:
        wait_for((tmp_path / "never.begun").exists)
        others = run.children(recursive=True)
        run.kill()
        try:
            assert len(others) >= 2 and wait_for(lambda: ended(others), 30)
        finally:
            for process in others:
                with suppress(psutil.NoSuchProcess):
                    process.kill()
