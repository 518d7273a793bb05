"""A function's identity changes with all that it depends on, and with nothing else."""

import functools
import os
import subprocess
import sys
import threading
import types
from dataclasses import dataclass

import numba
import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import RegularGridInterpolator

from cphd.models.functions import load_function
from cphd.models.identity import identify_function


class Drift:
    def __init__(self, speed):
        self.speed, self.lock, self.itself = speed, threading.Lock(), self

    def __call__(self, states):
        return states + self.speed


@dataclass(slots=True)
class Slotted:
    speed: float


def capturing(value):
    return lambda states: (states, value)


def with_global(k):
    names = {"table": {"k": k}}
    exec("def f(x):\n    return [table[name] for name in x]", names)
    return names["f"]


def with_module(k):
    module = types.ModuleType("settings")
    module.__file__, module.gain = "settings.py", k
    return lambda x: x * module.gain


def with_class(k):
    class Local:
        gain = k

        def __call__(self, x):
            return x * self.gain

    return Local()


def keyword_only(k):
    return lambda x, *, gain=k: x * gain


MAKERS = {
    "attribute": Drift,
    "method": lambda k: Drift(k).__call__,
    "slots": lambda k: capturing(Slotted(k)),
    "dict": lambda k: capturing({"a": [k]}),
    "set": lambda k: capturing({"a", "b", f"c{k}"}),
    "text": lambda k: capturing(f"mode {k}"),
    "scalar": lambda k: capturing(np.float32(k)),
    "array": lambda k: capturing(np.arange(5000) == 2500 + k),
    "function": lambda k: capturing(capturing(k)),
    "ufunc": lambda k: capturing([np.sin, np.cos][k]),
    "library function": lambda k: capturing([np.mean, np.median][k]),
    "frame": lambda k: capturing(pd.DataFrame({"depth": [1.0, k]})),
    "interpolator": lambda k: RegularGridInterpolator([[0, 1]], [1.0, k]),
    "partial": lambda k: functools.partial(max, [k]),
    "memoised": lambda k: functools.cache(capturing(k)),
    "compiled": lambda k: numba.njit(capturing(k)),
    "vectorised": lambda k: np.vectorize(capturing(k)),
    "same line": lambda k: [lambda x: x + 1, lambda x: x - 1][k],
    "global": with_global,
    "module": with_module,
    "class": with_class,
    "keyword": keyword_only,
}


@pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)
def test_equal_functions_agree_and_changed_ones_differ(make):
    assert identify_function(make(0)) == identify_function(make(0)) != identify_function(make(1))


@pytest.mark.slow
def test_identities_are_the_same_in_another_process():
    code = "from test_identity import *\nfor make in MAKERS.values(): print(identify_function(make(0)))"
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join([os.path.dirname(__file__), *sys.path])}
    outputs = {
        subprocess.check_output([sys.executable, "-c", code], env={**environment, "PYTHONHASHSEED": seed})
        for seed in "12"
    }
    assert len(outputs) == 1
    assert len(outputs.pop().split(b"#")) == len(MAKERS) + 1


def test_a_files_function_changes_with_the_data_that_the_file_loads(tmp_path):
    def identity(name, depth):
        (folder := tmp_path / name).mkdir()
        np.save(folder / "chart.npy", [depth])
        (folder / "chart.py").write_text(
            "import numpy\nCHART = numpy.load(__file__[:-2] + 'npy')\ndef depth(x):\n    return CHART\n"
        )
        return identify_function(load_function(f"{folder}/chart.py:depth"))

    assert identity("here", 1.0) == identity("moved", 1.0) != identity("resurveyed", 2.0)
