"""Single steps of the recursion, looked at before any reduction."""

import json

import numpy as np
import pytest

from comparisons import load_scenario, simulate
from cphd import Model
from cphd.cardinality import Cardinality
from cphd.numerics.gaussians import Mixture
from gm_cphd import GaussianCPHD


@pytest.mark.parametrize("name", ["update_002", "update_041", "update_085"])
def test_the_mixture_update_matches_the_toolbox(shared_data, name):
    case = json.loads((shared_data / "toolbox_linear" / f"{name}.json").read_text())
    still = {"kind": "linear", "columns": case["state_order"], "transition": np.eye(4), "noise_std": 0}
    model = Model.from_toml(shared_data / "toolbox_linear" / "model.toml").replace(
        {"motion": {**still, "survival_probability": 1}, "birth": [], "gm": {"prune": 0, "merge": 0}}
    )
    recursion, rng = GaussianCPHD(model)._recursion, np.random.default_rng(0)
    state = recursion.start(1.0, rng)._replace(
        cardinality=Cardinality(0, np.array(case["predicted_cardinality"])),
        intensity=Mixture(*(np.array(case["predicted_mixture"][field]) for field in Mixture._fields)),
    )
    state, seen = recursion.advance(state, 1.0, np.array(case["scan"]), rng)

    branches, weights = seen.outcome.branches, np.zeros_like(case["posterior_weights"])
    weights[branches.detections + 1, branches.ancestors] = branches.weights
    np.testing.assert_allclose(weights, case["posterior_weights"], rtol=0, atol=1e-9)
    posterior = [state.cardinality.probability(n) for n in range(21)]
    np.testing.assert_allclose(posterior, case["posterior_cardinality"], rtol=0, atol=1e-9)


@pytest.mark.parametrize("name", ["paper", "turning", "blind-zone"])
def test_mass_equals_the_mean_count_before_reduction(make_filter, name):
    scenario = load_scenario(name)
    changes = {"gm": {"prune": 0, "merge": 0}, "cardinality": None, "motion.survival_probability": fading}
    recursion, rng = make_filter(scenario.model.replace(changes))._recursion, np.random.default_rng(0)
    scans, state = simulate(scenario, rng=0).scans, recursion.start(1.0, rng)
    for time, points in zip(scans.times[:4], scans.points, strict=False):
        scan_model = recursion.compiled.scan_model(state.time, time, 0, points)
        predicted, _ = recursion.representation.predict(state.intensity, scan_model, rng)
        state, seen = recursion.advance(state, time, points, rng)
        assert predicted.weights.sum() == pytest.approx(seen.predicted.mean, rel=1e-9)
        assert seen.outcome.branches.weights.sum() == pytest.approx(state.cardinality.mean, rel=1e-9)
        assert state.intensity.weights.sum() == pytest.approx(state.cardinality.mean, rel=1e-9)


def fading(states):
    return 0.9 + 0.09 * np.sin(states[:, 0] / 20)
