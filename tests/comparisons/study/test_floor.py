"""The floor: the bound that known associations give."""

import re

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter

from comparisons import compare, load_scenario
from comparisons.bounds.gaussian import gaussian_bound
from comparisons.bounds.particles import particle_bound
from comparisons.study.cases import simulated_case
from cphd.models.compiled import compile_model

FAMILY = """
[scenario]
process_noise = true
targets = [
    { state = [0, 0, 5, 5] },
    { parent = 1, start = 3, kick = [5, -5, -8, 2] },
    { parent = 2, start = 6, kick = [-5, 5, 6, -9] },
]
"""


def by_filterpy(compiled, known):
    """Each target's filtered means, covariances and smoothed means, by (scan, id)."""
    motion, (spawning,), found = compiled.one_step.survivor, compiled.one_step.daughters, {}
    for target in np.unique(np.concatenate(known.ids)):  # parents come first
        life = [(scan, ids.tolist().index(target)) for scan, ids in enumerate(known.ids) if target in ids]
        kalman = KalmanFilter(4, 2)
        kalman.F, kalman.Q, kalman.H, kalman.R = (
            motion.affine.matrix,
            motion.covariance,
            compiled.primary_sensor.measurement.matrix,
            compiled.primary_sensor.measurement.covariance,
        )
        kalman.x, kalman.P = compiled.initial.gaussian.means[0], compiled.initial.gaussian.covariances[0]
        moves = [motion] * len(life)
        if parent := known.parents[life[0][0]][life[0][1]]:
            moves[0] = spawning
            kalman.x, kalman.P, _ = found.get((life[0][0] - 1, parent), (kalman.x, kalman.P, None))
        rows = [known.detections[scan][k] for scan, k in life]
        points = [
            known.scans.points[scan][row] if row >= 0 else None
            for (scan, _), row in zip(life, rows, strict=True)
        ]
        means, covariances = [], []
        for move, point in zip(moves, points, strict=True):
            kalman.predict(F=move.affine.matrix, Q=move.covariance)
            kalman.update(point)
            means.append(kalman.x.copy())
            covariances.append(kalman.P.copy())
        smoothed = kalman.rts_smoother(np.array(means), np.array(covariances))[0]
        found |= {
            (scan, target): row for (scan, _), *row in zip(life, means, covariances, smoothed, strict=True)
        }
    return found


@pytest.fixture(scope="module")
def scene(small_model, tmp_path_factory):
    """A target, its daughter and hers, by script so that every draw has them."""
    model = small_model.replace({"spawn.probability": 0.15, "sensor.detection_probability": 0.7})
    path = tmp_path_factory.mktemp("floor") / "family.toml"
    model.to_toml(path)
    path.write_text(path.read_text() + FAMILY)
    known = simulated_case(load_scenario(path), 3).known
    assert np.concatenate(known.parents).any() and (np.concatenate(known.detections) < 0).any()
    return model, known, by_filterpy(compile_model(model), known)


def test_the_gaussian_floor_is_filterpys(scene):
    model, known, expected = scene
    floor = gaussian_bound(compile_model(model), known)
    for scan, ids in enumerate(known.ids):
        for states, part in zip(floor, (0, 2), strict=True):
            np.testing.assert_allclose(states[scan], [expected[scan, i][part] for i in ids], atol=1e-8)


def test_the_particle_floor_agrees_with_it(scene):
    model, known, expected = scene
    floor, errors = particle_bound(model, known, np.inf, np.random.default_rng(0)), []
    for scan, ids in enumerate(known.ids):
        means, covariances, smoothed = map(np.array, zip(*(expected[scan, i] for i in ids), strict=True))
        deviations = np.sqrt(np.einsum("nii->ni", covariances))
        errors += [
            *(floor.filtered[scan] - means) / deviations,
            *(floor.smoothed[scan] - smoothed) / deviations,
        ]
    # Each state is a mean of some 200 paths, whose error is 0.07 deviations, and of particles as noisy.
    assert np.sqrt(np.mean(np.square(errors))) < 2 * 0.07 * 2**0.5


@pytest.mark.parametrize("fading", [False, True], ids=["gaussians", "particles"])
def test_no_filter_beats_the_floor_with_uniform_birth_and_division(dividing, fading):
    model = dividing.replace(
        {
            "time.end": 8,
            "initial.0.rate": 3,
            "spawn.probability": 0.1,
            "birth": [{"kind": "uniform", "rate": 0.3}],
        }
    )
    if fading:
        model = model.replace({"sensor.detection_probability": {"kind": "radial", "peak": 0.9, "scale": 1e4}})
    floor = compare(model, backends="gm", runs=3, tracks=True, jobs=1).floor.set_index("floor")
    assert floor["runs"].tolist() == [3, 3] and (floor["left_to_gain"] > 0).all()
    assert floor["ospa_position"]["smoothed"] < floor["ospa_position"]["filtered"]


@pytest.mark.parametrize("shift", [0.0, 1000.0], ids=["as it is", "made poor"])
def test_the_recommendation_says_when_a_filter_is_below_the_floor(small_model, monkeypatch, shift):
    def shifted_bound(compiled, known):
        bound = gaussian_bound(compiled, known)
        return bound._replace(filtered=[states + shift for states in bound.filtered])

    monkeypatch.setattr("comparisons.study.floor.gaussian_bound", shifted_bound)
    study = compare(small_model, backends="gm", runs=5, tracks=True, jobs=1)
    gain = study.floor.set_index("floor")["left_to_gain"]["filtered"]
    text = study.recommend()["text"][0]
    assert (gain < 0) == (shift > 0)
    stated = re.findall(r"beats that filtered floor by (\S+) \(standard error", text)
    assert [float(margin) for margin in stated] == ([float(f"{-gain:.2g}")] if shift > 0 else [])
