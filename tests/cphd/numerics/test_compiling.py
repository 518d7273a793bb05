"""The cache of compiled kernels, and running without a compiler."""

import os
import pickle
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import cphd
from comparisons import simulate
from cphd.numerics.ahead import in_order, signature
from cphd.numerics.kernel import KERNELS

SAMPLE = """
from cphd.limits import MAX_TARGETS
from cphd.numerics.kernel import kernel

@kernel
def limit():
    return MAX_TARGETS

@kernel
def past_limit():
    return limit() + 1

@kernel
def one_more(value: int):
    return value + 1

@kernel
def two_more(value: int):
    return one_more(one_more(value))
"""


@pytest.fixture
def run(tmp_path):
    """Calls a kernel in a new process, on a copy of just the modules that it needs."""
    (tmp_path / "cphd" / "numerics").mkdir(parents=True)
    for name in (
        "errors.py",
        "limits.py",
        "processes.py",
        "progress.py",
        *(f"numerics/{n}.py" for n in ("ahead", "arrays", "cache", "kernel")),
    ):
        shutil.copy(Path(cphd.__file__).parent / name, tmp_path / "cphd" / name)
    (tmp_path / "cphd" / "__init__.py").touch()
    (tmp_path / "cphd" / "sample.py").write_text(SAMPLE)

    def run(expected=1_000_001, before="", **variables):
        code = f"from cphd.sample import past_limit\n{before}\nprint(past_limit())"
        environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path / "cache"), **variables}
        done = subprocess.run(
            [sys.executable, "-Bc", code], cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        assert done.stdout == f"{expected}\n", done.stderr
        return done.stderr

    return run


@pytest.mark.slow
def test_kernels_compile_once_and_again_when_what_they_import_changes(run, tmp_path):
    assert "They are kept" in run()
    assert run() == ""
    with (tmp_path / "cphd" / "limits.py").open("a") as file:
        file.write("MAX_TARGETS = 6\n")
    assert "compiling" in run(7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("pattern", "damage"),
    [
        ("*.nbi", lambda raw: raw[:40]),
        ("*.nbc", lambda raw: raw.replace((1_000_001).to_bytes(4, "little"), bytes(4)) + b" "),
    ],
    ids=["index", "machine code"],
)
def test_a_damaged_cache_is_replaced(run, tmp_path, pattern, damage):
    run()
    for stored in tmp_path.rglob(pattern):
        stored.write_bytes(damage(stored.read_bytes()))
    assert "compiling" in run()
    run()
    assert run() == ""


def stored_files(folder):
    return {path: path.read_bytes() for path in folder.rglob("*.nb[ic]")}


def test_a_damaged_index_is_replaced_when_only_a_callee_reads_it(run, tmp_path):
    run(before="from cphd.sample import one_more; one_more(1)")
    (index,) = tmp_path.rglob("*one_more*.nbi")
    index.write_bytes(index.read_bytes()[:40])
    run(before="from cphd.sample import two_more; assert two_more(1) == 3")
    assert not index.exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("call", "error"),
    [("one_more()", "TypeError"), ("one_more('text')", "TypingError"), ("one_more(2**70)", "Exception")],
    ids=["too few arguments", "wrong type", "too large"],
)
def test_a_wrong_call_fails_and_leaves_the_cache_alone(run, tmp_path, call, error):
    run()
    stored = stored_files(tmp_path)
    wrong_call = (
        "from numba import TypingError\n"
        "from cphd.sample import one_more\n"
        f"try: {call}\n"
        f"except {error}: assert one_more.folder\n"
        "else: print('no error')"
    )
    run(before=wrong_call)
    assert stored and stored_files(tmp_path) == stored
    assert run() == ""


def test_a_full_disk_does_not_cost_the_kernels_that_are_stored(run, tmp_path):
    pytest.importorskip("resource")
    run()
    stored = stored_files(tmp_path)
    fill_disk = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (99, 99))"
    run(before=f"from cphd.sample import two_more\n{fill_disk}\nassert two_more(1) == 3")
    assert stored and stored_files(tmp_path) == stored


def test_kernels_work_with_nowhere_to_cache(run, tmp_path):
    # Permissions do not bind root, so every place that numba may try is put under a plain file.
    (nowhere := tmp_path / "cphd" / "__pycache__").touch()
    places = dict.fromkeys(("NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "HOME"), str(nowhere / "cache"))
    assert "No cache folder is writable" in run(**places)


def test_kernels_work_when_the_disk_is_full(run):
    pytest.importorskip("resource")
    assert "compiling" in run(before="import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (99, 99))")


@pytest.mark.slow
def test_workers_compile_ahead_for_the_process_that_waits(run):
    ahead = (
        "import logging; logging.basicConfig(); logging.getLogger('cphd.progress').setLevel('DEBUG')\n"
        "from cphd.numerics.ahead import compile_ahead, uncompiled\n"
        "compile_ahead(uncompiled(['cphd.sample'], jobs=2), jobs=2)"
    )
    assert re.findall(r"kernel (\d.*)", run(before=ahead)) == [f"{done} of 4" for done in range(5)]
    assert run(before=ahead) == ""


def test_kernels_are_called_with_just_the_types_that_they_are_compiled_ahead_for(backend, dividing):
    for scene in (simulate("paper", rng=0), simulate("turning", rng=0), simulate(dividing, rng=0)):
        backend(scene.model).run(scene.scans.points[:12]).tracks()
    used = [kernel for kernel in KERNELS if kernel.compiled.signatures]
    assert len(used) > 15
    assert [
        kernel.function.__name__ for kernel in used if signature(kernel) not in kernel.compiled.signatures
    ] == []


def test_kernels_compile_after_those_that_they_call():
    from gm_cphd.steady import _run

    names = [kernel.function.__name__ for kernel in in_order([_run])]
    line = ["ascending", "points_in_boxes", "gate", "_run"]
    assert [name for name in names if name in line] == line


UNCOMPILED = """
import pickle, sys
from comparisons import simulate
from comparisons.backends import BACKENDS

model = pickle.load(sys.stdin.buffer)
scans = simulate(model, rng=0).scans
results = [BACKENDS[name](model, 0).run(scans) for name in ("gm", "smc")]
pickle.dump([(result.log_likelihood, result.tracks()) for result in results], sys.stdout.buffer)
"""


@pytest.mark.parametrize("radar", [False, True])
@pytest.mark.slow
def test_both_backends_give_the_same_results_without_a_compiler(plane, radar):
    from comparisons.backends import BACKENDS

    model = plane.replace({"time.end": 6, "smc.particles": 60, "spawn.probability": 0.2, "clutter.rate": 3})
    if radar:
        sensor = {"kind": "range_bearing", "noise_std": [2, 0.01], "detection_probability": 0.9}
        model = model.replace({"sensor": sensor, "clutter.region": {"range": [0, 1000], "bearing": [-3, 3]}})
    environment = {**os.environ, "NUMBA_DISABLE_JIT": "1", "PYTHONPATH": os.pathsep.join(sys.path)}
    command = [sys.executable, "-W", "error::RuntimeWarning", "-c", UNCOMPILED]
    results = pickle.loads(subprocess.check_output(command, input=pickle.dumps(model), env=environment))
    for name, (log_likelihood, tracks) in zip(("gm", "smc"), results, strict=True):
        compiled = BACKENDS[name](model, 0).run(simulate(model, rng=0).scans)
        assert log_likelihood == pytest.approx(compiled.log_likelihood)
        assert len(tracks) > 0
        np.testing.assert_allclose(tracks[["x", "y"]], compiled.tracks()[["x", "y"]], atol=1e-5)
