"""Division in the filter, the simulator and the choice of tracks, against enumeration and closed forms."""

import itertools

import numpy as np
import pandas as pd
import pytest

from comparisons import simulate
from cphd import InputError, Model
from cphd.numerics.association import Choices, choice_marginals
from cphd.numerics.densities import log_ring
from gm_cphd import GaussianCPHD

SURVIVAL, DIVISION = 0.8, 0.3
SPAWN = {"kind": "division", "probability": DIVISION, "separation": 6, "components": [{"std": 0.5}]}
BLIND = Model(
    motion={"kind": "random_walk", "noise_std": 1, "survival_probability": SURVIVAL},
    sensor={"kind": "position", "noise_std": 1, "detection_probability": 0},
    spawn=SPAWN,
    initial=[{"kind": "gaussian", "existence": r, "mean": [0, 0], "std": 0} for r in (1, 0.6)],
    smc={"particles": 20_000},
)


def test_the_predicted_count_is_that_of_every_history_enumerated(backend):
    fates = [(1 - DIVISION) * (1 - SURVIVAL), (1 - DIVISION) * SURVIVAL, DIVISION]
    law, tracker = {1: 0.4, 2: 0.6}, backend(BLIND)
    for time in (1, 2, 3):
        earlier, law = law, dict.fromkeys(range(2 * max(law) + 1), 0.0)
        for count, chance in earlier.items():
            for leaves in itertools.product(range(3), repeat=count):
                law[sum(leaves)] += chance * np.prod([fates[n] for n in leaves])
        predicted = tracker.step(time, []).predicted
        np.testing.assert_allclose([predicted.probability(n) for n in law], list(law.values()), atol=1e-12)


def test_the_intensity_has_the_daughters_spread(backend):
    tracker = backend(BLIND.replace({"gm.merge": 0}))
    tracker.step(1, [])
    intensity = tracker.intensity()
    squares = intensity.states[:, 0] ** 2 + (
        0 if intensity.covariances is None else intensity.covariances[:, 0, 0]
    )
    exact = 1.6 * ((1 - DIVISION) * SURVIVAL + 2 * DIVISION * (1 + 0.5**2 + 3**2 / 2))
    assert intensity.weights @ squares == pytest.approx(exact, rel=4 * (3 / 10_000) ** 0.5)


def test_simulated_daughters_replace_their_mother_on_either_side():
    crowd = {"kind": "gaussian", "rate": 4000, "mean": [0, 0], "std": 100}
    truth = simulate(BLIND.replace({"time.end": 2, "initial": [crowd]}), rng=0).truth
    before, after = (truth[truth["time"] == time].set_index("id") for time in (1, 2))
    pairs = after[after["parent"].isin(before.index)].groupby("parent")[["x", "y"]]
    count = pairs.ngroups
    assert set(pairs.size()) == {2} and not after.index.isin(pairs.size().index).any()
    assert count / len(before) == pytest.approx(DIVISION, abs=4 * (DIVISION / len(before)) ** 0.5)
    midpoints = (pairs.mean() - before.loc[pairs.size().index, ["x", "y"]].to_numpy()).to_numpy()
    assert midpoints.var() == pytest.approx(1, abs=4 / count**0.5)
    lengths = ((pairs.first() - pairs.last()) ** 2).sum(axis=1)
    assert lengths.mean() == pytest.approx(6**2 + 2 * 4 * 0.5**2, abs=4 * lengths.sem())


@pytest.mark.parametrize("size", [1, 2, 3])
def test_the_law_of_a_separation_is_a_density_with_its_mean_square(size):
    lengths = np.linspace(1e-6, 60, 20_001)
    points, shell = (
        np.outer(lengths, np.eye(size)[0]),
        [2, 2 * np.pi, 4 * np.pi][size - 1] * lengths ** (size - 1),
    )
    density = np.exp(log_ring(points, 5.0, np.full(len(points), 2.0), 1e9)) * shell
    assert np.trapezoid([density, density * lengths**2], lengths) == pytest.approx(
        [1, 25 + 2 * size], rel=1e-5
    )


def test_choices_without_a_loop_are_weighed_exactly():
    owners, firsts, seconds = np.array([[0, 0, 0, 1, 1, 2], [3, 4, 3, 4, 5, 5], [-1, -1, 4, -1, -1, 6]])
    odds, exact, total = np.exp(np.random.default_rng(0).normal(1, 3, 6)), np.zeros(6), 0.0
    for chosen in map(np.array, itertools.product([False, True], repeat=6)):
        used = [*owners[chosen], *firsts[chosen], *seconds[chosen & (seconds >= 0)]]
        if len(set(used)) == len(used):
            exact, total = exact + chosen * odds[chosen].prod(), total + odds[chosen].prod()
    chances, log_sum = choice_marginals(Choices(owners, firsts, seconds, odds), 7)
    np.testing.assert_allclose([*chances, log_sum], [*exact / total, np.log(total)], atol=1e-4)


def test_a_division_has_no_offset():
    with pytest.raises(InputError, match=r"spawn\.components\.0\.offset: a division has none"):
        BLIND.replace({"spawn.components.0.offset": [1, 0]})


@pytest.mark.filterwarnings("error")
def test_a_daughter_is_found_a_scan_late_under_a_motion_that_contracts():
    motion = {"kind": "linear", "columns": ["x", "y"], "transition": [[0.5, 0], [0, 1]], "noise_std": 0.1}
    model = Model(
        motion=motion | {"survival_probability": 0.99},
        sensor={"kind": "position", "noise_std": 0.1, "detection_probability": 0.8},
        clutter={"rate": 0.01, "region": {"x": (-20, 20), "y": (-20, 20)}},
        spawn=SPAWN | {"probability": 0.05},
        initial={"kind": "gaussian", "existence": 1, "mean": [0, 0], "std": 0.1},
    )
    rows = [(1, 0, 0), (2, 0, 0), (3, 0, 3), *((time, 0, y) for time in (4, 5, 6) for y in (3, -3))]
    tracks = GaussianCPHD(model).run(pd.DataFrame(rows, columns=["time", "x", "y"])).tracks()
    daughters = tracks.dropna(subset="parent")
    assert daughters.groupby("id")["time"].min().tolist() == [3, 3]
