import numpy as np
import pytest

from comparisons import load_scenario, simulate
from cphd import ImpossibleScanError, InputError
from gm_cphd import GaussianCPHD
from gm_cphd.merging import merge_groups


def groups_of(weights, places, variances, most=10):
    arrays = (
        np.array(weights),
        np.array(places, dtype=float)[:, None],
        np.array(variances, dtype=float)[:, None, None],
    )
    return merge_groups(*arrays, np.zeros(len(weights), bool), np.full(len(weights), 4.0), most)[0].tolist()


def test_the_heaviest_component_takes_those_near_it_by_both_covariances():
    assert groups_of([0.2, 0.9, 0.3, 0.1], [1.9, 0, 2.1, -1.5], [1, 1, 1, 0.1]) == [0, 0, 1, 2]


def test_the_cap_keeps_the_heaviest_groups():
    assert groups_of([0.5, 0.4, 0.4, 0.45], [0, 10, 10, 20], [1] * 4, most=2) == [1, 0, 0, -1]


def test_the_fast_path_equals_online_steps_exactly():
    paper = load_scenario("paper")
    scans = simulate(paper, rng=0).scans.points * 3  # several batches, and a jump that needs wider gates
    tracker = GaussianCPHD(paper.variants["birth"])
    for whole, points in zip(tracker.run(scans).history, scans, strict=True):
        online = tracker.step(whole.time, points)
        assert (online.log_likelihood, online.ids.tolist()) == (whole.log_likelihood, whole.ids.tolist())
        np.testing.assert_array_equal(online.states, whole.states)
        np.testing.assert_array_equal(online.covariances, whole.covariances)


def test_a_run_names_its_impossible_scan(plane):
    model = plane.replace({"clutter": None, "birth": None, "spawn": None})
    with pytest.raises(ImpossibleScanError, match=r"scan at time 2 \(2 detections\)"):
        GaussianCPHD(model).run([[[105, 500]], [[110, 500], [111, 500]]])


def test_what_the_mixture_cannot_run_is_sent_to_particles(plane):
    with pytest.raises(InputError, match=r"spawn.components.0.sampler: .*ParticleCPHD"):
        GaussianCPHD(plane.replace({"spawn.components.0.sampler": lambda states, dt, rng: states}))
    with pytest.raises(InputError, match=r"motion, .*sensor: not linear.*unscented"):
        GaussianCPHD(load_scenario("turning").model, form="linear")
