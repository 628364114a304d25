"""Several devices, and several processes on loopback, give what one device gives."""

import functools
import json
import socket
import subprocess
import sys

import numpy as np
import pytest

from tests import sharded_run
from tests.problems import ROOT

on_one_device = functools.cache(sharded_run.run)


@pytest.mark.parametrize(("devices", "processes"), [(3, 1), (2, 2)])
@pytest.mark.slow
def test_the_same_result(devices, processes):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    command = [sys.executable, "-m", "tests.sharded_run"]
    runs = [
        subprocess.Popen(
            [*command, *map(str, (devices, rank, processes, port))],
            cwd=ROOT,
            stdout=subprocess.PIPE,
        )
        for rank in range(processes)
    ]
    try:
        outputs = [json.loads(run.communicate(timeout=240)[0].splitlines()[-1]) for run in runs]
    finally:
        for run in runs:
            run.kill()
    for output in outputs:
        assert output == outputs[0]
        assert set(output["shards"]) == {devices * processes}
        assert np.allclose(output["risks"], on_one_device()["risks"], rtol=0, atol=1e-12)
        for method, found in output["solves"].items():
            assert np.allclose(found, on_one_device()["solves"][method], rtol=0, atol=1e-12)
