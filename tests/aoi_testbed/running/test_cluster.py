"""A real Dask scheduler and real workers, all on loopback."""

import json
import os
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

import aoi_core
from aoi_testbed import InputError, RunError, load, run
from aoi_testbed.running import cluster
from tests.support.sweeps import journal, policy_file, small, started, until, write

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


class Cluster:
    def __init__(self, folder):
        self.folder, self.processes = folder, []
        file = folder / "scheduler.json"
        self.scheduler = self._start("scheduler", "--port", "0", "--scheduler-file", file)
        until(lambda: file.exists() and file.read_text().rstrip().endswith("}"))
        self.address = json.loads(file.read_text())["address"]

    def add_workers(self, count, **environment):
        options = [self.address, "--nthreads", "1", "--no-nanny", "--local-directory", self.folder]
        workers = [self._start("worker", *options, **environment) for _ in range(count)]
        until(lambda: all("Registered to" in worker.log.read_text() for worker in workers))
        return workers

    def _start(self, kind, *options, **environment):
        log = self.folder / f"{len(self.processes)}.log"
        with log.open("w") as file:
            process = subprocess.Popen(
                [sys.executable, "-m", "dask", kind, *LOOPBACK, *options],
                stdout=file,
                stderr=file,
                cwd=self.folder,
                env=os.environ | environment,
            )
        process.log = log
        self.processes.append(process)
        return process


@pytest.fixture
def dask(tmp_path_factory):
    made = Cluster(tmp_path_factory.mktemp("dask"))
    yield made
    for process in made.processes:
        process.kill()
        process.wait()


def gated(folder):
    """A policy that, at the second point, leaves its process's id and waits to be let through."""
    code = (
        "import os, pathlib, time\n"
        f"HERE = pathlib.Path({str(folder)!r})\n"
        "def weights(view):\n"
        "    if view.slot == 10 and view.delay[0] == 4 and not (HERE / 'open').exists():\n"
        "        (HERE / f'{os.getpid()}.pid').touch()\n"
        "        while not (HERE / 'open').exists():\n"
        "            time.sleep(0.01)\n"
        "    return view.destination_age\n"
    )
    return write(folder, slots=300, policies=["mw-e", "randomized", policy_file(folder, code)])


@pytest.mark.slow
def test_a_worker_killed_in_the_middle_of_a_run_changes_no_number(dask, tmp_path):
    workers, path = dask.add_workers(2), gated(tmp_path)
    sockets = [c for p in dask.processes for c in psutil.Process(p.pid).net_connections()]
    assert {c.laddr.ip for c in sockets} == {"127.0.0.1"}
    with started("run", path, "--cluster", dask.address, "--out", tmp_path / "out") as process:
        until(lambda: any(tmp_path.glob("*.pid")))
        busy = int(next(tmp_path.glob("*.pid")).stem)
        next(worker for worker in workers if worker.pid == busy).kill()
        (tmp_path / "open").touch()
        _, errors = process.communicate(timeout=200)
    assert process.returncode == 0, errors
    run(load(path), out=tmp_path / "here", workers=1)
    tables = [(tmp_path / name / "results.csv").read_bytes() for name in ("out", "here")]
    assert tables[0] == tables[1]
    assert len(journal(tmp_path / "out")) == 12


@pytest.mark.slow
def test_it_waits_for_a_first_worker_and_reports_a_lost_scheduler(dask, tmp_path):
    path, out = gated(tmp_path), tmp_path / "out"
    with started("run", path, "--cluster", dask.address, "--out", out) as process:
        assert any("has no workers" in line for line in process.stderr)
        dask.add_workers(1)
        until(lambda: any(tmp_path.glob("*.pid")) and journal(out))
        dask.scheduler.kill()
        _, errors = process.communicate(timeout=200)
    assert process.returncode == 1
    assert "is gone" in errors
    assert "Traceback" not in errors, errors
    (tmp_path / "open").touch()
    resumed = run(load(path), out=out, resume=True, workers=1)
    assert resumed.table().equals(run(load(path), workers=1).table())


@pytest.mark.slow
def test_a_worker_with_other_code_is_refused(dask, tmp_path):
    for package in ("aoi_core", "bs_controller", "sim_backend"):
        shutil.copytree(Path(aoi_core.__file__).parent.parent / package, tmp_path / package)
    with (tmp_path / "aoi_core" / "model" / "draws.py").open("a") as file:
        file.write("# edited\n")
    dask.add_workers(1, PYTHONPATH=str(tmp_path))
    with pytest.raises(RunError, match="its code differs"):
        run(small(), cluster=dask.address, out=tmp_path / "out")
    assert not (tmp_path / "out" / "manifest.json").exists()


def test_an_absent_scheduler_is_named(monkeypatch):
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 0.3)
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{reserved.getsockname()[1]}"
        with pytest.raises(RunError, match=f"No Dask scheduler answers at {address}"):
            run(small(), cluster=address)
        with pytest.raises(InputError, match="Write it like tcp://"):
            run(small(), cluster=f"pigeon://{address}")


def test_a_missing_extra_gets_its_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match=r"-m pip install 'distributed>="):
        run(small(), cluster="never used")
