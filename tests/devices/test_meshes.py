"""Sharded runs give the one-device result, also when they stop and go on."""

import socket
import subprocess
import sys

import pytest
from helpers import ROOT, SCRIPT_ENV

pytestmark = pytest.mark.slow


def gaps(*argument_lists):
    command = [sys.executable, ROOT / "tests" / "devices" / "sharded.py"]
    # A proxy would take the loopback traffic between the processes.
    env = {k: v for k, v in SCRIPT_ENV.items() if not k.lower().endswith("_proxy")}
    children = [
        subprocess.Popen([*command, *map(str, args)], stdout=subprocess.PIPE, env=env)
        for args in argument_lists
    ]
    try:
        outputs = [child.communicate(timeout=400)[0] for child in children]
    finally:
        for child in children:
            child.kill()
    assert [child.returncode for child in children] == [0] * len(children)
    return [tuple(map(float, output.splitlines()[-1].split())) for output in outputs]


def test_four_devices(tmp_path):
    assert gaps([tmp_path, 4]) == [(4, pytest.approx(0, abs=1e-8))]


def test_two_processes(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    found = gaps([tmp_path, 1, port, 0], [tmp_path, 1, port, 1])
    assert found == [(2, pytest.approx(0, abs=1e-8))] * 2
