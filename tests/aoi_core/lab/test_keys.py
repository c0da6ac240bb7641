"""CURVE: who is admitted, and how keys are made and kept."""

import shutil
from dataclasses import replace

import pytest
import zmq
import zmq.auth

from aoi_core.errors import InputError, RunError
from aoi_core.lab.keys import KeyFolder, create_lab_keys
from aoi_core.lab.lab_file import read_lab
from bs_controller.remote.connections import leases
from bs_controller.remote.connections.health import probe_lab
from bs_controller.remote.zmq_testbed import open_lab
from sim_backend.simulated import SimulatedBackend
from tests.support.agents import Player, cli, running, scenario, until, write_lab

ONE_AGENT = {"all": ["source", "base", "destination"]}


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    path = write_lab(tmp_path_factory.mktemp("lab"), ONE_AGENT, keys="keys")
    assert cli("keygen", "--lab", path, "--controller", "colleague").returncode == 0
    with running(path) as lab:
        yield lab.lab


def refused(lab, reason):
    return probe_lab(lab)[0].status.refused.get(reason, 0)


@pytest.mark.slow
@pytest.mark.parametrize("controller", ["controller", "colleague"])
def test_every_controller_on_the_allow_list_can_run(lab, controller):
    with (
        open_lab(replace(lab, controller=controller), pytest.fail) as testbed,
        testbed.open(scenario(), 0, "") as backend,
    ):
        assert Player(backend).play(50) == Player(SimulatedBackend(scenario(), 0)).play(50)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("wrong", "reason", "message"),
    [
        ("controllers", "key", "does not admit this controller's key. Copy controllers/controller"),
        ("agents", "handshake", "broke off the handshake. It runs without keys, or with another"),
        (None, "handshake", "broke off the handshake. It may use keys"),
    ],
)
def test_a_wrong_key_is_refused_and_counted(lab, tmp_path, monkeypatch, wrong, reason, message):
    monkeypatch.setattr(leases, "CONNECT_SECONDS", 1.0)  # a handshake takes milliseconds
    other = replace(lab, keys=wrong and tmp_path / "keys")
    if wrong:
        shutil.copytree(lab.keys, other.keys, ignore=shutil.ignore_patterns(wrong))
        create_lab_keys(other)
    before = refused(lab, reason)
    with pytest.raises(RunError, match=f"Agent all at .* {message}"), open_lab(other, print):
        pass
    until(lambda: refused(lab, reason) > before)
    assert probe_lab(lab)[0].status.holder is None


def test_keygen_makes_private_zeromq_certificates_and_overwrites_nothing(tmp_path):
    arguments = ("keygen", "--keys", tmp_path, "--agent", "a", "--controller", "c")
    first = cli(*arguments, umask=0)
    files = {path: path.read_bytes() for path in tmp_path.glob("*/*.key*")}
    assert len(files) == 4
    for path in tmp_path.glob("*/*.key_secret"):
        public, secret = zmq.auth.load_certificate(path)
        assert path.stat().st_mode & 0o777 == 0o600
        assert zmq.auth.load_certificate(path.with_suffix(".key")) == (public, None)
        assert zmq.curve_public(secret) == public
        assert secret.decode() not in first.stdout + first.stderr
    (tmp_path / "agents" / "a.key").unlink()
    assert cli(*arguments).stdout.count("kept") == 2
    assert {path: path.read_bytes() for path in files} == files


def test_a_name_cannot_leave_the_key_folder(tmp_path):
    done = cli("keygen", "--keys", tmp_path / "keys", "--agent", "../../out")
    assert (done.returncode, list(tmp_path.iterdir())) == (2, [])


def test_a_readable_or_damaged_private_key_is_refused(tmp_path):
    folder = KeyFolder(tmp_path)
    folder.create("agents", "a")
    path = folder.secret_file("agents", "a")
    assert folder.pair("agents", "a").secret.decode() not in repr(folder.pair("agents", "a"))
    path.chmod(0o640)
    with pytest.raises(InputError, match="chmod 600"):
        folder.pair("agents", "a")
    for damaged in (path.read_bytes()[:-9], b"", b"public-key", b"\xff" * 99):
        path.write_bytes(damaged)
        with pytest.raises(InputError, match="not a whole CURVE key"):
            folder.pair("agents", "a")


def test_an_agent_with_an_empty_allow_list_does_not_start(tmp_path):
    KeyFolder(tmp_path).create("agents", "agent")
    done = cli("agent", "--keys", tmp_path, "--listen", "127.0.0.1:0")
    assert done.returncode == 2
    assert "holds no controller's public key" in done.stderr


def test_a_controller_without_its_keys_is_told_how_to_make_them(tmp_path):
    with pytest.raises(InputError, match=r"controller\.key_secret: .* `aoi-testbed keygen`"):
        probe_lab(read_lab(write_lab(tmp_path, keys="keys")))
