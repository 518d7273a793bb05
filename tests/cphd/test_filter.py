"""Online steps, labels, warnings and checkpoints, on both backends."""

import datetime
import json
from pathlib import Path

import numpy as np
import pytest

from cphd import InputError, TrackingWarning
from gm_cphd import GaussianCPHD
from smc_cphd import ParticleCPHD

STORED = Path(__file__).parent / "stored"
pytestmark = pytest.mark.filterwarnings("error")


def family(time):
    """A target, its daughter from time 10, and a stranger from time 15."""
    points = [[100 + 5 * time, 500], [100 + 5 * time, 500 + 5 * (time - 9)], [800, 100 + 3 * time]]
    return np.array(points[: 1 + (time >= 10) + (time >= 15)], dtype=float)


SCANS = [family(time) for time in range(1, 31)]


def same(first, second):
    fields = ("time", "ids", "parents", "states", "log_likelihood")
    return all(np.array_equal(getattr(first, name), getattr(second, name)) for name in fields)


def test_ids_last_and_name_the_parent(backend, plane):
    scans = [scan[1:] if time == 22 else scan for time, scan in enumerate(SCANS, 1)]  # one miss
    result = backend(plane).run(scans)
    assert result.lineage["id"].tolist() == [1, 2, 3]
    assert result.lineage["parent"].fillna(0).tolist() == [0, 1, 0]
    np.testing.assert_allclose(result.history[-1].states[:, :2], SCANS[-1], atol=1)
    assert result.estimates.columns.tolist() == ["time", "id", "x", "y", "vx", "vy", "weight"]


def test_labels_leave_the_recursion_unchanged(backend, plane):
    tracker, rng = backend(plane), np.random.default_rng(0)
    state = tracker._recursion.start(0.0, rng)
    for scan, points in zip(tracker.run(SCANS).history, SCANS, strict=True):
        state, _ = tracker._recursion.advance(state, scan.time, points, rng)
        np.testing.assert_array_equal(state.cardinality.probabilities, scan.updated.probabilities)


def test_the_tables_agree_with_each_other(backend, plane):
    result = backend(plane).run(SCANS)
    table = result.cardinality
    np.testing.assert_allclose(table.groupby("time")[["predicted", "updated"]].sum(), 1)
    np.testing.assert_allclose(
        (table["n"] * table["updated"]).groupby(table["time"]).sum(), result.scans["count_mean"]
    )
    assert result.estimates.groupby("time").size().tolist() == result.scans["count_map"].tolist()


def test_skipped_steps_are_empty_scans_and_jitter_is_forgiven(backend, plane):
    tracker = backend(plane)
    whole = tracker.run([SCANS[0], [], [], SCANS[3]]).history
    assert same(tracker.step(1.1, SCANS[0]), whole[0])
    assert same(tracker.step(3.9, SCANS[3]), whole[3])


@pytest.mark.parametrize(
    ("time", "points", "message"),
    [
        (0, [], "does not come after"),
        (1.1, [], "does not come after"),
        (2.5, [], "regular = false"),
        (1.7e12, [], "is step"),
        (float("nan"), [], "finite number or a date"),
        (2, [[1, np.inf]], "y is inf"),
    ],
)
def test_a_refused_scan_leaves_the_filter_as_it_was(backend, plane, time, points, message):
    tracker = backend(plane)
    tracker.step(1, SCANS[0])
    with pytest.raises(InputError, match=message):
        tracker.step(time, points)
    assert same(tracker.step(2, SCANS[1]), tracker.run(SCANS[:2]).history[1])


def test_dates_are_seconds(backend, plane):
    tracker = backend(plane.replace({"time.start": "2024-05-01T12:00:00"}))
    scan = tracker.step(datetime.datetime(2024, 5, 1, 12, 0, 1), SCANS[0])
    assert scan.log_likelihood == backend(plane).step(1, SCANS[0]).log_likelihood


def test_mass_at_the_cap_warns(backend, plane):
    with pytest.warns(TrackingWarning, match="max_targets"):
        backend(plane.replace({"cardinality.max_targets": 2})).run(SCANS[:18])


def test_a_target_that_the_model_cannot_start_warns(backend, plane):
    with pytest.warns(TrackingWarning, match="trail over 16 scans, up to time 30 at x = 800"):
        backend(plane.replace({"birth": None})).run(SCANS)
    with pytest.warns(TrackingWarning, match="no way to start"):
        backend(plane.replace({"birth": None, "initial": None})).run(SCANS[:2])


def test_far_more_targets_than_expected_are_still_counted(backend, plane):
    crowd = {"initial": [{"kind": "uniform", "rate": 20, "std": 1}], "clutter.rate": 0.01}
    points = np.random.default_rng(0).uniform(10, 990, (300, 2))
    scan = backend(plane.replace(crowd)).step(1, points)
    # A Poisson prior makes the detections independent: each is a target with odds mass : clutter.
    mass = 20 * (0.99 + 0.02) + 0.02
    assert scan.updated.mean == pytest.approx(300 * 0.95 * mass / (0.95 * mass + 0.01) + 0.05 * mass, abs=1.5)


@pytest.mark.parametrize("done", [0, 12])
def test_a_restored_filter_continues_identically(backend, plane, tmp_path, done):
    tracker = backend(plane.replace({"smc.particles": 300, "gm.prune": 1e-7}))
    for time in range(1, done + 1):
        tracker.step(time, family(time))
    tracker.save(tmp_path / "filter.state")
    restored = type(tracker).load(tmp_path / "filter.state", plane)
    assert all(same(restored.step(t, family(t)), tracker.step(t, family(t))) for t in range(done + 1, 25))


@pytest.mark.parametrize(("kind", "name"), [(GaussianCPHD, "gm-1.npz"), (ParticleCPHD, "smc-1.npz")])
def test_checkpoints_of_version_1_open(plane, kind, name):
    scan = kind.load(STORED / name, plane).step(21, family(21))
    assert (scan.ids.tolist(), scan.parents.tolist()) == ([1, 2, 3], [0, 1, 0])
    np.testing.assert_allclose(scan.states[:, :2], family(21), atol=1)


def test_a_checkpoint_that_does_not_fit_is_refused(plane, tmp_path):
    with pytest.raises(InputError, match=r"differs at clutter\.rate"):
        GaussianCPHD.load(STORED / "gm-1.npz", plane.replace({"clutter.rate": 3}))
    with pytest.raises(InputError, match="saved by the gm backend"):
        ParticleCPHD.load(STORED / "gm-1.npz", plane)
    (tmp_path / "cut.npz").write_bytes((STORED / "gm-1.npz").read_bytes()[:500])
    np.savez(tmp_path / "newer.npz", header=json.dumps({"format": "cphd checkpoint", "format_version": 2}))
    for name, message in [
        ("cut.npz", "damaged"),
        ("newer.npz", "upgrade cphd"),
        ("absent.npz", "cannot read"),
    ]:
        with pytest.raises(InputError, match=f"{name}: .*{message}"):
            GaussianCPHD.load(tmp_path / name, plane)
