"""Real signals, a real write error and a real second writer."""

import json
import os
import resource
import signal
import socket

import psutil
import pytest

from aoi_testbed import InputError, load, open_results, run
from tests.support.agents import free_port
from tests.support.sweeps import cli, is_gone, journal, policy_file, started, until, write


@pytest.fixture(scope="module")
def sweep(tmp_path_factory):
    """An experiment of 24 runs that take a second or two together, and its table."""
    folder = tmp_path_factory.mktemp("whole")
    path = write(folder, slots=500_000, runs=6)
    run(load(path), out=folder / "out")
    return path, (folder / "out" / "results.csv").read_bytes()


def check_resumes(sweep, out):
    path, table = sweep
    kept = journal(out)
    assert 0 < len(kept) < 24
    assert not open_results(out).complete
    assert json.loads((out / "manifest.json").read_text())["status"] == "partial"
    assert run(load(path), out=out, resume=True).complete
    assert journal(out)[: len(kept)] == kept
    assert len(journal(out)) == 24
    assert (out / "results.csv").read_bytes() == table
    assert not (out / "partial").exists() or not any((out / "partial").iterdir())


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL], ids=str)
def test_a_signal_loses_no_finished_run(sweep, tmp_path, number):
    with started("run", sweep[0], "--out", tmp_path, "--workers", 2) as process:
        until(lambda: journal(tmp_path))
        os.killpg(process.pid, number)  # as a terminal does
        _, errors = process.communicate(timeout=60)
    if number != signal.SIGKILL:
        assert process.returncode == 1
        assert f"--out {tmp_path} --resume" in errors
        assert (tmp_path / "summary.csv").exists()
    check_resumes(sweep, tmp_path)


@pytest.mark.slow
def test_a_full_disk_stops_the_sweep_and_says_how_to_go_on(sweep, tmp_path):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (5000, 5000))

    done = cli("run", sweep[0], "--out", tmp_path, preexec_fn=limit)
    assert done.returncode == 1
    assert "runs.jsonl: cannot be written" in done.stderr
    assert "--resume" in done.stderr
    assert not (tmp_path / "runs.jsonl").read_bytes().endswith(b"\n")
    check_resumes(sweep, tmp_path)


@pytest.fixture
def endless(tmp_path):
    """A command whose plain Python runs, in two worker processes, have each saved a snapshot."""
    path = write(tmp_path, slots=10**9, policies=[policy_file(tmp_path)])
    with started("run", path, "--out", tmp_path / "out", "--workers", 2) as process:
        until(lambda: len(list(tmp_path.glob("out/partial/*.json"))) == 2)
        yield process, path, tmp_path / "out"


@pytest.mark.slow
def test_a_second_writer_is_refused_and_the_dead_hold_no_lock(endless):
    process, path, out = endless
    for flags in ({}, {"resume": True}, {"overwrite": True}):
        with pytest.raises(InputError, match="Another command is writing"):
            run(load(path), out=out, **flags)
    assert open_results(out).summary()["complete"].to_list() == [False]
    children = psutil.Process(process.pid).children(recursive=True)
    assert len(children) >= 2
    process.kill()
    process.wait()
    until(lambda: all(map(is_gone, children)), 30)
    assert run(load(path, {"slots": 10}), out=out, resume=True, workers=1).complete


@pytest.mark.slow
def test_ctrl_c_ends_worker_processes_and_keeps_their_snapshots(endless):
    process, _, out = endless
    children = psutil.Process(process.pid).children(recursive=True)
    os.killpg(process.pid, signal.SIGINT)
    printed, errors = process.communicate(timeout=60)
    assert process.returncode == 1
    assert "(partial)" in printed
    assert "Traceback" not in errors
    assert open_results(out).table()["slots"].min() > 0
    until(lambda: all(map(is_gone, children)), 30)


@pytest.mark.slow
def test_an_interrupted_run_has_its_agents_last_counters(tmp_path):
    """An application keeps sending until the command ends, and counts what comes out."""
    with socket.socket(type=socket.SOCK_DGRAM) as application:
        application.bind(("127.0.0.1", 0))
        application.settimeout(0.002)
        listen, received = free_port(socket.SOCK_DGRAM), 0
        traffic = {1: {"listen": listen, "deliver": application.getsockname()[1]}}
        network = {"sources": 1, "channels": 1, "generation": {"periodic": 1}}
        path = write(
            tmp_path, slots=10**9, runs=1, policies=["mw-e"], network=network, traffic=traffic
        )
        with started("run", path, "--out", tmp_path / "out", "--backend", "agents") as process:
            while True:
                has_ended = process.poll() is not None
                application.sendto(b"reading", ("127.0.0.1", listen))
                try:
                    application.recv(100)
                except TimeoutError:
                    if has_ended:
                        break
                else:
                    received += 1
                    if received == 300:
                        process.send_signal(signal.SIGINT)
    (result,) = open_results(tmp_path / "out").to_dict()["results"]
    assert result["details"][0]["traffic"]["1"]["delivered"] == received >= 300
