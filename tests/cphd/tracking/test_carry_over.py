"""What crosses the cut between two stretches, on scenes that leave no doubt."""

import numpy as np
import pandas as pd
import pytest

from cphd.models.compiled import compile_model
from cphd.tracking.batch import associate_and_smooth
from cphd.tracking.carry_over import carry_over
from cphd.tracking.long_runs import graph_of
from gm_cphd import GaussianCPHD

CUT = 16  # the time of the first stretch's last scan, when stretches are as short as they can be


def lane(times, y, vy=0.0, since=0):
    times = np.array(times, float)
    return pd.DataFrame({"time": times, "x": 100 + 5 * times, "y": y + vy * (times - since)})


def test_a_missed_target_is_carried_with_the_existence_of_a_bernoulli_filter(plane):
    detections = pd.concat([lane(range(1, 21), 200), lane(range(1, 9), 700)])
    result = GaussianCPHD(plane).run(detections)
    batch = associate_and_smooth(graph_of(compile_model(plane), result._sensor_scans, result._records))
    carried = carry_over(batch, cut=9)  # at time 10, after two misses

    survival = plane.motion.survival_probability
    unseen = survival * (1 - plane.sensor.detection_probability)
    alive = unseen**2
    dead = (1 - survival) + unseen * (1 - survival)
    np.testing.assert_allclose(carried.missed.weights, [alive / (alive + dead)])
    np.testing.assert_allclose(carried.missed.means[:, :2], [[150, 700]], atol=3)
    np.testing.assert_allclose(carried.detected.means[:, :2], [[150, 200]], atol=3)
    assert carried.detected.weights.tolist() == [1]


@pytest.mark.parametrize("first_seen", range(CUT - 2, CUT + 3))
def test_gaps_and_daughters_at_a_cut_give_the_tracks_of_the_whole(plane, monkeypatch, first_seen):
    gapped = lane([time for time in range(1, 46) if not first_seen - 2 <= time < first_seen], 200)
    daughter = lane(range(first_seen, 46), 700, vy=6, since=first_seen - 2)
    detections = pd.concat([gapped, lane(range(1, 46), 700), daughter])
    whole = GaussianCPHD(plane).run(detections).tracks()
    assert whole.groupby("id")["parent"].first().fillna(0).tolist() == [0, 0, 2]
    monkeypatch.setattr("cphd.tracking.long_runs._STRETCH", 1)
    pd.testing.assert_frame_equal(GaussianCPHD(plane).run(detections).tracks(), whole, atol=1)
