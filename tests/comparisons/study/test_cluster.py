import importlib
import json
import socket
import subprocess
import sys
import time

import pandas as pd
import pytest

from comparisons import compare
from comparisons.study import cluster
from cphd import InputError

pytest.importorskip("distributed")

# The first worker to reach scan 10 while the file `armed` exists is killed in the middle of its run.
SENSOR = """
import os, signal

def measure(states, time):
    if time == 10:
        try:
            os.remove({armed!r})
            os.kill(os.getpid(), signal.SIGKILL)
        except FileNotFoundError:
            pass
    return states[:, :2]
"""


@pytest.fixture
def dask(tmp_path):
    """A scheduler and two workers, as processes on loopback, in a folder without the user's code."""
    home = tmp_path / "cluster"
    home.mkdir()
    common = ["--scheduler-file", "scheduler.json", "--host", "127.0.0.1", "--no-dashboard"]
    common += ["--dashboard-address", "127.0.0.1:0"]
    commands = [["scheduler", "--port", "0"], *[["worker", "--no-nanny", "--nthreads", "2"]] * 2]
    processes = [subprocess.Popen([sys.executable, "-m", "dask", *c, *common], cwd=home) for c in commands]
    try:
        for _ in range(600):
            try:
                address = json.loads((home / "scheduler.json").read_text())["address"]
                break
            except (FileNotFoundError, ValueError):
                time.sleep(0.1)
        with importlib.import_module("distributed").Client(address) as client:
            client.wait_for_workers(2, timeout=120)
        yield address, processes[1:]
    finally:
        for process in processes:
            process.kill()
            process.wait()


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
def test_a_cluster_gets_the_users_functions_survives_a_kill_and_equals_a_local_run(
    dask, small_model, results_of, tmp_path, monkeypatch
):
    address, workers = dask
    armed, code = tmp_path / "armed", tmp_path / "only_on_this_machine.py"
    code.write_text(SENSOR.format(armed=str(armed)))
    monkeypatch.syspath_prepend(tmp_path)
    functions = {
        "imported": importlib.import_module(code.stem).measure,
        "named in a file": f"{code}:measure",
        "lambda": lambda states: states[:, :2],
    }
    sensor = {"kind": "function", "columns": ["x", "y"], "noise_std": 5, "detection_probability": 0.95}
    models = {
        name: small_model.replace({"sensor": sensor | {"function": f}}) for name, f in functions.items()
    }
    local = compare(small_model, models=models, runs=24, jobs=1)
    code.unlink()

    def arm(done, _):
        if done == 4:
            armed.touch()

    remote = compare(small_model, models=models, runs=24, scheduler=address, progress=arm)
    assert [worker.poll() is None for worker in workers].count(True) == 1
    assert remote.failures.empty
    pd.testing.assert_frame_equal(results_of(remote), results_of(local), check_exact=True)


def test_an_address_where_no_scheduler_listens_is_explained(small_model, monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.2)
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        with pytest.raises(InputError, match="No Dask scheduler answers"):
            compare(small_model, runs=1, scheduler=f"tcp://127.0.0.1:{reserved.getsockname()[1]}")
