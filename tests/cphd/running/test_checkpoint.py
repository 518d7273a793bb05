"""Saving and restoring a running filter, and opening what released versions saved."""

import json
from pathlib import Path

import numpy as np
import pytest
from filterpy import kalman

from cphd import InputError, from_filterpy
from gm_cphd import GaussianCPHD
from smc_cphd import ParticleCPHD

STORED = Path(__file__).parents[1] / "stored"


def family(time):
    """A target, its daughter from time 10, and a stranger from time 15."""
    points = [[100 + 5 * time, 500], [100 + 5 * time, 500 + 5 * (time - 9)], [800, 100 + 3 * time]]
    return np.array(points[: 1 + (time >= 10) + (time >= 15)], dtype=float)


def same(first, second):
    fields = ("time", "ids", "parents", "states", "log_likelihood")
    return all(np.array_equal(getattr(first, name), getattr(second, name)) for name in fields)


@pytest.mark.parametrize("done", [0, 12])
def test_a_restored_filter_continues_identically(backend, plane, tmp_path, done):
    tracker = backend(plane.replace({"smc.particles": 300, "gm.prune": 1e-7}))
    for time in range(1, done + 1):
        tracker.step(time, family(time))
    tracker.save(tmp_path / "filter.state")
    restored = type(tracker).load(tmp_path / "filter.state", plane)
    assert all(same(restored.step(t, family(t)), tracker.step(t, family(t))) for t in range(done + 1, 25))


def test_a_run_after_loading_is_the_originals_and_leaves_the_steps_alone(plane, tmp_path):
    tracker = ParticleCPHD(plane, rng=0, particles=300)
    tracker.step(1, family(1))
    tracker.save(tmp_path / "filter.npz")
    restored = ParticleCPHD.load(tmp_path / "filter.npz", plane)
    scans = [family(time) for time in range(1, 6)]
    expected = tracker.run(scans).history[-1]
    assert all(same(restored.run(scans).history[-1], expected) for _ in range(2))
    assert same(restored.step(2, family(2)), tracker.step(2, family(2)))


@pytest.mark.parametrize("version", [1, 2, 3])
@pytest.mark.parametrize(("kind", "name"), [(GaussianCPHD, "gm"), (ParticleCPHD, "smc")])
def test_checkpoints_of_every_version_open(plane, kind, name, version):
    scan = kind.load(STORED / f"{name}-{version}.npz", plane).step(21, family(21))
    assert (scan.ids.tolist(), scan.parents.tolist()) == ([1, 2, 3], [0, 1, 0])
    np.testing.assert_allclose(scan.states[:, :2], family(21), atol=1)


def test_stating_a_default_does_not_make_another_model(plane):
    stated = plane.replace({"cardinality.filter": "cphd", "cardinality.estimates": "places"})
    assert len(GaussianCPHD.load(STORED / "gm-2.npz", stated).step(21, family(21)).ids) == 3
    with pytest.raises(InputError, match=r"differs at cardinality\.filter"):
        GaussianCPHD.load(STORED / "gm-2.npz", plane.replace({"cardinality.filter": "phd"}))


def test_a_checkpoint_that_does_not_fit_is_refused(plane, tmp_path):
    with pytest.raises(InputError, match=r"differs at clutter\.rate"):
        GaussianCPHD.load(STORED / "gm-1.npz", plane.replace({"clutter.rate": 3}))
    with pytest.raises(InputError, match="saved by the gm backend"):
        ParticleCPHD.load(STORED / "gm-1.npz", plane)
    (tmp_path / "cut.npz").write_bytes((STORED / "gm-1.npz").read_bytes()[:500])
    np.savez(tmp_path / "newer.npz", header=json.dumps({"format": "cphd checkpoint", "format_version": 99}))
    for name, message in [
        ("cut.npz", "damaged"),
        ("newer.npz", "upgrade cphd"),
        ("absent.npz", "cannot read"),
    ]:
        with pytest.raises(InputError, match=f"{name}: .*{message}"):
            GaussianCPHD.load(tmp_path / name, plane)


def with_functions(plane, level=0.99):
    source = kalman.UnscentedKalmanFilter(
        4, 2, 1.0, lambda x: x[:2], lambda x, dt: x + dt * np.r_[x[2:], 0, 0], kalman.JulierSigmaPoints(4)
    )

    def survival(states):
        return np.full(len(states), level)

    columns = {"state_columns": plane.state_columns, "detection_columns": ["x", "y"]}
    motion, sensor = from_filterpy(
        source, **columns, survival_probability=survival, detection_probability=0.9
    )
    return plane.replace({"motion": motion, "sensor": sensor, "birth": None})


def test_version_1_is_checked_by_its_own_names_for_functions(plane):
    scan = GaussianCPHD.load(STORED / "functions-1.npz", with_functions(plane)).step(6, family(6))
    np.testing.assert_allclose(scan.states[:, :2], family(6), atol=1)
    with pytest.raises(InputError, match=r"differs at motion\.survival_probability"):
        GaussianCPHD.load(STORED / "functions-1.npz", with_functions(plane, 0.5))


def test_a_function_may_keep_notes_but_not_change(plane, tmp_path):
    def model(levels):
        calls = []

        def survival(states):
            calls.append(len(states))
            return np.full(len(states), levels["usual"])

        return plane.replace({"motion.survival_probability": survival})

    tracker = GaussianCPHD(used := model({"usual": 0.99}))
    tracker.step(1, family(1))
    tracker.save(path := tmp_path / "filter.npz")
    first, second = (GaussianCPHD.load(path, m).step(2, family(2)) for m in (used, model({"usual": 0.99})))
    assert same(first, second)
    with pytest.raises(InputError, match="another model"):
        GaussianCPHD.load(path, model({"usual": 0.5}))


def test_a_flipped_bit_is_refused_or_harmless(plane, tmp_path):
    raw, path = (STORED / "gm-2.npz").read_bytes(), tmp_path / "flipped.npz"
    expected, refused = GaussianCPHD.load(STORED / "gm-2.npz", plane).step(21, family(21)), 0
    rng = np.random.default_rng(0)
    for at in [*rng.integers(len(raw), size=200), *range(len(raw) - 900, len(raw), 3)]:  # the index is last
        path.write_bytes(raw[:at] + bytes([raw[at] ^ 1 << rng.integers(8)]) + raw[at + 1 :])
        try:
            restored = GaussianCPHD.load(path, plane)
        except InputError:
            refused += 1
        else:
            assert same(restored.step(21, family(21)), expected)
    assert refused > 200
