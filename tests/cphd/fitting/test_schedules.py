"""A lone sensor that does not look at every scan."""

import warnings

import pytest

from comparisons import simulate
from cphd import Model, TrackingWarning
from cphd.files.scans import read_scans
from gm_cphd import GaussianCPHD

SPAWNING = {"kind": "bernoulli", "probability": 0.01, "components": [{"std": 4.0}]}
DIVIDING = {"kind": "division", "probability": 0.01, "separation": 10.0, "components": [{"std": 1.0}]}


def scheduled(schedule, spawn, scans=60):
    clutter = {"rate": 4.0, "region": {"x": [0, 1500], "y": [0, 1500]}}
    camera = {"kind": "position", "noise_std": 0.5, "detection_probability": 0.85}
    return Model(
        time={"start": 0, "end": scans},
        motion={"kind": "random_walk", "noise_std": 1.0, "survival_probability": 0.97},
        sensors={"camera": camera | {"clutter": clutter, "schedule": schedule}},
        spawn=spawn,
        birth=[{"kind": "uniform", "rate": 1.0}],
        initial=[{"kind": "uniform", "rate": 40.0}],
    )


def test_only_rows_that_are_sparser_than_the_schedule_are_warned_of():
    model = scheduled({"every": 2}, None, scans=24)
    detections = simulate(model, rng=0).detections
    with warnings.catch_warnings(action="error", category=TrackingWarning):
        read_scans(detections, model)
    with pytest.warns(TrackingWarning, match="only 6 of 24 scans have rows"):
        read_scans(detections[detections["time"] % 4 == 1], model)


@pytest.mark.filterwarnings("error::cphd.TrackingWarning")
@pytest.mark.parametrize("schedule", [{"every": 2}, {"windows": [[1, 20], [28, 55]]}])
@pytest.mark.slow
def test_scans_without_a_look_are_neither_misses_nor_free_of_clutter(schedule):
    model = scheduled(schedule, SPAWNING)
    table = GaussianCPHD(model).fit(simulate(model, rng=0).detections).parameters.set_index("parameter")
    for key, true in [
        ("motion.survival_probability", 0.97),
        ("sensors.camera.detection_probability", 0.85),
        ("sensors.camera.clutter.rate", 4.0),
        ("spawn.probability", 0.01),
        ("birth.0.rate", 1.0),
    ]:
        low, estimate, high = table.loc[key, ["low", "estimate", "high"]]
        assert 2 * low - estimate < true < 2 * high - estimate, key  # about four standard errors
        assert high < 4 * low, key


@pytest.mark.parametrize(
    ("changes", "biased"),
    [
        ({"spawn": DIVIDING}, "spawn.probability"),
        ({"sensors.camera.detection_probability": None, "sensors.camera.report_rate": 0.8}, "report_rate"),
    ],
)
def test_what_a_schedule_biases_is_named(changes, biased):
    model = scheduled({"windows": [[1, 4], [7, 10]]}, None, scans=10).replace({"initial.0.rate": 8.0})
    detections = simulate(model, rng=0).detections
    with pytest.warns(TrackingWarning, match=f"sensors.camera.schedule: .*{biased}"):
        GaussianCPHD(model.replace(changes)).fit(detections)
