"""Reduction must not throw away what a detection has taught."""

import numpy as np

from cphd import Model

VAGUE = Model.from_dict(
    {
        "motion": {"kind": "random_walk", "noise_std": 1, "survival_probability": 1},
        "sensor": {"kind": "position", "noise_std": 1, "detection_probability": 0.3},
        "clutter": {"rate": 0.1, "region": {"x": [-100, 100], "y": [-100, 100]}},
        "initial": [{"kind": "gaussian", "rate": 5, "mean": [0, 0], "std": 40}],
    }
)


def test_a_heavy_vague_prior_does_not_swallow_a_detected_target(make_filter):
    tracker = make_filter(VAGUE)
    for time in (1, 2, 3):
        scan = tracker.step(time, [[30, -20]])
    assert np.linalg.norm(scan.states - [30, -20], axis=1).min() < 1
