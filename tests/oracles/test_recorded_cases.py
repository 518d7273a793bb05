"""The shared cases, run with their model files as they are."""

import numpy as np
import pandas as pd
import pytest

from comparisons import score
from cphd import Model
from gm_cphd import GaussianCPHD
from smc_cphd import ParticleCPHD


def run(folder, seed=None):
    model = Model.from_toml(folder / "model.toml")
    tracker = GaussianCPHD(model) if seed is None else ParticleCPHD(model, rng=seed)
    return tracker.run(folder / "detections.csv")


def mean_ospa(folder, result, cutoff=100):
    return score(result.estimates, folder / "truth.csv", cutoff=cutoff)["ospa_position"]


def test_toolbox_linear_follows_the_toolbox(shared_data):
    folder = shared_data / "toolbox_linear"
    result = run(folder)
    assert mean_ospa(folder, result) <= 29
    theirs = pd.read_csv(folder / "cardinality.csv").drop(columns="time").to_numpy()
    ours = [[scan.updated.probability(n) for n in range(21)] for scan in result.history]
    assert abs(ours - theirs).sum(axis=1).mean() / 2 < 0.02


@pytest.mark.parametrize("seed", [None, 0], ids=["mixture", "particles"])
def test_cells_are_counted_within_5_percent(shared_data, seed):
    counts = run(shared_data / "cells", seed).scans.set_index("time")["count_map"]
    true = pd.read_csv(shared_data / "cells" / "truth.csv").groupby("time").size()
    assert ((counts - true).abs() / true).mean(skipna=False) < 0.05


@pytest.mark.parametrize("seed", [None, 0], ids=["mixture", "particles"])
def test_pedestrian_estimates_are_about_as_good_as_the_detections(shared_data, seed):
    folder = shared_data / "pedestrians"
    raw = score(folder / "detections.csv", folder / "truth.csv", cutoff=40)["ospa_position"]
    assert mean_ospa(folder, run(folder, seed), cutoff=40) < 1.1 * raw


@pytest.mark.parametrize(("case", "limit"), [("toolbox_turning", 38.5), ("toolbox_fading", 60)])
def test_the_unscented_mixture_on_the_nonlinear_demos(shared_data, case, limit):
    assert mean_ospa(shared_data / case, run(shared_data / case)) <= limit


@pytest.mark.parametrize(("case", "limit"), [("toolbox_turning", 40), ("toolbox_fading", 56)])
def test_particles_on_the_nonlinear_demos(shared_data, case, limit):
    folder = shared_data / case
    assert np.mean([mean_ospa(folder, run(folder, seed)) for seed in range(2)]) <= limit
