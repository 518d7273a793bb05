"""Online steps, labels and warnings, on both backends."""

import datetime

import numpy as np
import pandas as pd
import pytest

from cphd import InputError, TrackingWarning
from gm_cphd import GaussianCPHD
from smc_cphd import ParticleCPHD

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
    state = tracker._recursion.start(1.0, rng)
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


def test_more_particles_than_memory_holds_are_refused(plane, monkeypatch):
    monkeypatch.setattr("cphd.limits.machine_memory", lambda: 1e9)
    with pytest.raises(InputError, match=r"smc.particles: these need over .* GB"):
        ParticleCPHD(plane, rng=0, particles=20_000_000)


def test_running_out_of_memory_is_explained(backend, plane, monkeypatch):
    tracker = backend(plane)
    monkeypatch.setattr("cphd.recursion.step.weigh", lambda *_: np.empty(2**58))
    with pytest.raises(InputError, match=r"scan at time 1 .* not enough memory"):
        tracker.step(1, SCANS[0])


@pytest.mark.parametrize("cap", [None, 1_000_000])
def test_past_the_limit_of_targets_the_advice_is_to_lower_the_rates(plane, cap):
    crowd = [{"kind": "gaussian", "rate": 900_000, "mean": [0, 0, 0, 0], "std": 1}]
    with pytest.raises(InputError, match="limit of 1,000,000 targets; lower the initial"):
        GaussianCPHD(plane.replace({"birth": 2 * crowd, "cardinality.max_targets": cap})).step(1, [])


def test_a_dataframe_of_integers_is_a_scan(backend, plane):
    points = pd.DataFrame({"y": [500], "x": [105]})
    assert same(backend(plane).step(1, points), backend(plane).step(1, SCANS[0]))
