"""Particle tracks of one target, whose first detection or whose partner is in doubt."""

import numpy as np
import pytest

import cphd
from smc_cphd import ParticleCPHD
from smc_cphd.tracking.merging import merged_owners


@pytest.mark.parametrize(
    ("owners", "detections", "masses", "expected"),
    [
        ([3, 5, 5, 8], [9, 9, -1, 9], [0.1, 0.2, 0.05, 0.1], [5, 5, 5, 5]),
        ([3, 5], [9, 10], [0.1, 0.2], [3, 5]),  # they need different detections
        ([3, 5, 5], [9, 9, -1], [0.1, 0.1, 0.2], [3, 5, 5]),  # the second may well have been missed
        ([3, 5], [9, 9], [0.9, 0.05], [3, 5]),  # the first is not in doubt
        ([3, 3, 5, 5, 8, 8], [9, -1] * 3, [0.3, 0.15] * 3, [3, 3, 5, 5, 8, 8]),  # more than one target
        ([-1, 3], [-1, -1], [0.1, 0.1], [-1, 3]),
        ([], [], [], []),
    ],
)
def test_only_doubtful_tracks_that_need_one_detection_merge(owners, detections, masses, expected):
    merged = merged_owners(
        np.array(owners, np.int64), np.array(detections, np.int64), np.array(masses, float)
    )
    assert merged.tolist() == expected


def forgetful(**keys):
    """Its state is drawn afresh at each scan, so nothing tells two tracks of one target apart."""
    return cphd.Model(
        time=cphd.Time(start=0),
        motion=cphd.FunctionMotion(
            function=np.zeros_like, columns=["x"], noise_std=1, survival_probability=0.99
        ),
        sensor=cphd.PositionSensor(noise_std=0.05, detection_probability=0.95),
        clutter=cphd.Clutter(rate=0.5, region={"x": (-5, 5)}),
        **keys,
    )


def test_a_target_with_several_candidate_first_detections_gets_a_track():
    model = forgetful(initial=cphd.GaussianBirth(rate=0.02, mean=[0], std=1))
    first = [[-0.6], [-0.2], [0.2], [0.6]]
    later = [[[0.5 * np.sin(time)]] for time in range(14)]
    tracks = ParticleCPHD(model, rng=0, particles=500).run([first, *later[:7], [], *later[7:]]).tracks()
    assert tracks["id"].nunique() == 1
    assert tracks["time"].tolist() == list(range(1, 17))


def test_tracks_that_may_have_swapped_report_different_targets():
    model = forgetful(initial=[cphd.GaussianBirth(existence=1, mean=[0], std=1)] * 2)
    tracks = ParticleCPHD(model, rng=0, particles=1000).run([[[-1], [1]]] * 12).tracks()
    assert tracks.sort_values(["time", "x"])["x"].round().tolist() == [-1, 1] * 12
