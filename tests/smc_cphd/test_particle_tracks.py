"""Association, lineage and warnings of tracks that are made from particles."""

import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from comparisons import load_scenario, score, simulate
from cphd import TrackingWarning
from gm_cphd import GaussianCPHD
from smc_cphd import ParticleCPHD

EXAMPLES = Path(__file__).parents[2] / "examples"
pytestmark = pytest.mark.filterwarnings("error")


def nearly_always(states):
    return np.full(len(states), 0.95)


@pytest.fixture(scope="module")
def model(plane):
    """Linear, but with a function in it, so that no Gaussian shortcut is taken."""
    return plane.replace({"sensor.detection_probability": nearly_always, "smc.particles": 500})


def family(scans=60):
    """A target with two misses, its daughter from 10 to 25, a stranger from 15, and a false pair."""
    paths = [
        {t: [100 + 5 * t, 500] for t in range(1, scans + 1) if t not in (5, 6)},
        {t: [110 + 4 * t, 455 + 5 * t] for t in range(10, 26)},
        {t: [800, 55 + 3 * t] for t in range(15, scans + 1)},
        {3: [500, 900], 4: [509, 909]},
    ]
    return [np.reshape([path[t] for path in paths if t in path], (-1, 2)) for t in range(1, scans + 1)]


def spans(tracks):
    rows = tracks.fillna({"parent": 0}).groupby(["id", "parent"])["time"].agg(["min", "max", "size"])
    return rows.reset_index().to_numpy(int).tolist()


@pytest.mark.parametrize("held", [10**9, 0], ids=["whole", "in windows"])
@pytest.mark.parametrize("proposal", ["steered", "bootstrap"])
def test_tracks_bridge_misses_name_parents_and_drop_false_chains(model, monkeypatch, held, proposal):
    monkeypatch.setattr("smc_cphd.tracking.batch._MOST_NUMBERS", held)
    # Few unsteered particles land on a new target, and a track's first scan is judged from those few.
    particles = 2000 if proposal == "steered" else 20_000
    tracks = ParticleCPHD(model, rng=0, proposal=proposal, particles=particles).run(family()).tracks()
    assert spans(tracks) == [[1, 0, 1, 60, 60], [2, 1, 10, 25, 16], [3, 0, 15, 60, 46]]


@pytest.mark.parametrize("scans", [[[]], [[], []], [[[900.0, 900.0]], [], []]])
def test_no_track_exists_without_detections_behind_it(model, scans):
    assert ParticleCPHD(model, rng=0).run(scans).tracks(uncertainty=True).shape == (0, 11)


def test_tracks_follow_from_the_runs_seed_and_leave_its_generator_alone(model):
    rng = np.random.default_rng(5)
    result = ParticleCPHD(model, rng=rng).run(family(12))
    drawn, copy = rng.bit_generator.state, ParticleCPHD(model, rng=5).run(family(12))
    pd.testing.assert_frame_equal(result.tracks(), copy.tracks())
    assert rng.bit_generator.state == drawn


def test_a_result_can_be_pickled_before_its_tracks_are_made(backend, plane):
    result = backend(plane).run(family(12))
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(result)).tracks(), result.tracks())


@pytest.mark.slow
def test_on_the_seabed_particles_track():
    seabed, errors = load_scenario(EXAMPLES / "seabed.toml"), []
    for seed in range(30):
        scene = simulate(seabed, rng=seed)
        if scene.truth.empty:
            continue
        result = ParticleCPHD(seabed.model, rng=seed, particles=4000).run(scene.scans)
        # An odd run may lose a vehicle, and say so. A mark would yield to the module's.
        with warnings.catch_warnings(action="ignore", category=TrackingWarning):
            tables = result.estimates, result.tracks()
        errors.append([score(table, scene.truth, cutoff=200)["ospa_position"] for table in tables])
    # The means and standard errors of estimates and of tracks, as measured on other runs.
    measured, measured_error = np.array([51.7, 19.0]), np.array([3.9, 2.9])
    error = np.hypot(measured_error, measured_error * np.sqrt(35 / len(errors)))  # from about 35 runs
    np.testing.assert_array_less(np.mean(errors, axis=0), measured + 3 * error)


def test_on_the_seabed_the_mixture_says_that_it_cannot_track():
    seabed = load_scenario(EXAMPLES / "seabed.toml")
    crowded = seabed.model.replace({"initial.0.rate": 10})  # so that the scene is not empty
    scene = simulate(crowded, rng=0)
    with pytest.warns(TrackingWarning, match="far from linear.*particles"):
        GaussianCPHD(crowded).run(scene.scans).tracks()


def test_tracks_that_explain_far_less_than_the_filter_warn(backend, plane):
    # Every detection is likely a birth, but the model allows no target to end, so none makes a track.
    changes = {"birth": {"kind": "uniform", "rate": 3, "std": 1}, "spawn": None, "clutter.rate": 1}
    model = plane.replace(
        changes | {"motion.survival_probability": 0.9999, "sensor.detection_probability": 0.999}
    )
    scans = list(np.random.default_rng(0).uniform(0, 1000, (30, 3, 2)))
    with pytest.warns(TrackingWarning, match="they explain .* where the filter took about"):
        backend(model).run(scans).tracks()
