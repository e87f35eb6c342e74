"""The manual's recipe for SLURM, with the real dask-jobqueue and a mock queue on loopback."""

import http.client
import os
import re
import signal
import socket
import ssl
import sys
from contextlib import suppress

import dask
import pandas as pd
import pytest
from distributed import Client, Security

from ratestudy.execution.workers import Cluster
from tests.execution.test_users_code import PARTS
from tests.support import write_study
from tests.test_docs import blocks

pytestmark = [
    pytest.mark.skipif(sys.platform != "linux", reason="the mock queue needs setsid"),
    pytest.mark.usefixtures("no_figures"),
]

# A job queues for longer than Dask takes to change its mind. Until one has retired, workers get a
# lifetime of seconds. The limit on jobs ends a recipe that gets nowhere.
SBATCH = r"""#!/bin/bash
cd "$QUEUE"
[ "$(wc -l <submitted)" -lt 12 ] || exit 1
job=$(mktemp job-XXXXXX)
cp "$1" "$job.submitted"
if grep -qs lifetime-reached ./*.log; then export REPLACES=1 lifetime=1h; else lifetime=4s; fi
loopback="--host 127.0.0.1"
sed -E "s/--lifetime \S+ --lifetime-stagger \S+/--lifetime $lifetime $loopback/" "$1" >"$job"
setsid bash -c "sleep 4; bash $job" >"$job.log" 2>&1 </dev/null &
echo $! >>submitted
echo "Submitted batch job $!"
"""
SCANCEL = """#!/bin/bash
grep -qx "$1" "$QUEUE/submitted" && kill -KILL -- "-$1"
"""
# So the study can only be finished by a job that replaces a retired one.
FILTER = """
import os, time

def late(observations, particles, rng):
    while "REPLACES" not in os.environ:
        time.sleep(0.1)
    assert os.environ["MALLOC_TRIM_THRESHOLD_"] == str(2**26)
    return observations + rng.normal(size=len(observations))
"""


@pytest.fixture
def queue(tmp_path, monkeypatch):
    folder = tmp_path / "queue"
    folder.mkdir()
    (folder / "submitted").touch()
    for name, script in (("sbatch", SBATCH), ("scancel", SCANCEL)):
        (folder / name).write_text(script)
        (folder / name).chmod(0o700)
    monkeypatch.setenv("QUEUE", str(folder))
    monkeypatch.setenv("PATH", f"{folder}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("HOME", str(folder))
    settings = {
        "distributed.scheduler.http.routes": dask.config.get("distributed.scheduler.http.routes"),
        "jobqueue.slurm.local-directory": str(folder),
        "distributed.deploy.lost-worker-timeout": "1s",
    }
    import dask_jobqueue  # which brings its default settings

    def on_loopback(scheduler_options, original=dask_jobqueue.SLURMCluster, **options):
        return original(scheduler_options=scheduler_options | {"host": "127.0.0.1"}, **options)

    monkeypatch.setattr(dask_jobqueue, "SLURMCluster", on_loopback)
    with dask.config.set(settings):
        yield folder
    for job in (folder / "submitted").read_text().split():
        with suppress(ProcessLookupError):
            os.killpg(int(job), signal.SIGKILL)


@pytest.mark.slow
def test_the_recipe_gets_through_a_queue_and_a_retirement(queue, tmp_path, monkeypatch):
    (tmp_path / "mine.py").write_text(FILTER)
    sweep = {"methods": ["mine:late"], "particles": [16], "paths": 2}
    write_study(tmp_path, {"model": PARTS, "sweep": sweep, "error": None})
    monkeypatch.chdir(tmp_path)
    (recipe,) = blocks("clusters.md", "python")
    names = {}
    # The recipe would wait an hour for a worker that never starts.
    monkeypatch.setattr(Cluster, "__init__", impatient)
    exec(recipe, names)
    assert names["results"].complete

    script = next(queue.glob("*.submitted")).read_text()
    times = re.search(r"--lifetime (\S+) --lifetime-stagger (\S+)", script).groups()
    walltime = pd.Timedelta(re.search(r"#SBATCH -t (\S+)", script)[1])
    assert sum(map(dask.utils.parse_timedelta, times)) < walltime.total_seconds()


def test_the_recipe_turns_away_a_client_with_no_certificate(queue, monkeypatch):
    def try_the_doors(study, out, client, wait):
        address = client.scheduler.address
        assert address.startswith("tls://127.0.0.1:")
        plain = address.replace("tls://", "tcp://")
        for door, security in ((plain, Security()), (address, Security.temporary())):
            with pytest.raises(OSError):
                Client(door, security=security, timeout=2, set_as_default=False)
        anonymous = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        anonymous.check_hostname = False
        anonymous.verify_mode = ssl.CERT_NONE
        connection = socket.create_connection(("127.0.0.1", int(address.rpartition(":")[2])), 5)
        with anonymous.wrap_socket(connection) as stream, suppress(ssl.SSLError, ConnectionError):
            assert stream.recv(1) == b""  # a scheduler greets those whom it accepts

        pages = client.cluster.scheduler.http_server
        assert pages.address == "127.0.0.1"
        for page in ("/status", "/info/main/workers.html", "/metrics"):
            request = http.client.HTTPConnection("127.0.0.1", pages.port, timeout=5)
            request.request("GET", page)
            assert request.getresponse().status == 404
        keys = list(queue.glob(".dask-jobqueue*"))
        assert keys and all(key.stat().st_mode & 0o077 == 0 for key in keys)
        return "tried"

    monkeypatch.setattr("ratestudy.run_study", try_the_doors)
    names = {}
    exec(*blocks("clusters.md", "python"), names)
    assert names["results"] == "tried"


def impatient(self, client, wait, *others, original=Cluster.__init__):
    original(self, client, min(wait, 90), *others)
