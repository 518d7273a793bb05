"""One scene, expressed in several ways, gives one fit."""

import numpy as np
import pandas as pd
import pytest

from comparisons import simulate
from cphd import Model
from cphd.fitting.event_rates import spawn_event_sizes
from cphd.models.earth import MapProjection
from cphd.tracking.initiation import NO_PARENT
from gm_cphd import GaussianCPHD, infer

ORIGIN = (48.0, 11.0)
SCANNING = {"detection_probability": 0.9}
REPORTING = {"report_rate": 0.8}
CLUSTERS = {"kind": "zero_inflated_poisson", "probability": 0.02, "rate": 2.5, "components": [{"std": 5.0}]}


def wanderers(detection=SCANNING, scans=25, targets=10):
    return Model(
        time={"start": 0, "end": scans},
        motion={"kind": "random_walk", "noise_std": 1.0, "survival_probability": 0.97},
        sensor={"kind": "position", "noise_std": 0.7, **detection},
        clutter={"rate": 2.0, "region": {"x": [-500, 500], "y": [-500, 500]}},
        birth=[{"kind": "uniform", "rate": 0.03 * targets}],
        initial=[{"kind": "uniform", "rate": targets}],
    )


def fitted(model, detections, **options):
    return GaussianCPHD(model).fit(detections, **options)


def in_degrees(table):
    places = MapProjection(*ORIGIN).geodetic(table[["x", "y"]].to_numpy())
    return pd.DataFrame({"time": table["time"], "lat": places[:, 0], "lon": places[:, 1]})


def assert_same(fit, other, rtol=1e-9):
    pd.testing.assert_frame_equal(fit.parameters, other.parameters, rtol=rtol)
    assert fit.log_likelihood == pytest.approx(other.log_likelihood, rel=rtol)


@pytest.mark.parametrize("name", ["camera", "noise_clutter"])  # a name must not pass for a key
@pytest.mark.parametrize("detection", [SCANNING, REPORTING])
def test_naming_the_only_sensor_changes_only_the_keys(detection, name):
    model = wanderers(detection, scans=15)
    tables = model.describe()
    sensors = {name: tables["sensor"] | {"clutter": tables["clutter"]}}
    named = model.replace({"sensor": None, "clutter": None, "sensors": sensors})
    detections = simulate(model, rng=0).detections

    plain_fit = fitted(model, detections)
    named_fit = fitted(named, detections)

    keys = plain_fit.parameters["parameter"].str.replace("clutter.", "sensor.clutter.")
    plain_fit.parameters["parameter"] = keys.str.replace("sensor.", f"sensors.{name}.")
    assert_same(named_fit, plain_fit)
    assert named_fit.model.sensors[name].clutter == plain_fit.model.clutter


def test_degrees_are_fitted_like_metres():
    model = wanderers()
    geodetic = model.replace({"sensor.kind": "geodetic", "sensor.origin": ORIGIN})
    detections = simulate(model, rng=0).detections.dropna()
    assert_same(fitted(geodetic, in_degrees(detections)), fitted(model, detections), rtol=1e-3)


def test_degrees_are_inferred_like_metres():
    detections = simulate(wanderers(), rng=0).detections.dropna()
    geodetic = infer(in_degrees(detections), known={"sensor": {"origin": ORIGIN}})
    assert geodetic.model.sensor.kind == "geodetic"
    assert_same(geodetic, infer(detections), rtol=1e-3)


def test_the_notes_say_when_repeated_fixes_stop_the_search_for_splitting():
    times = np.arange(1, 21)
    x = 40.0 * np.where((times > 8) & (times <= 12), 8, times)
    table = pd.concat([pd.DataFrame({"time": times, "x": x, "y": y}) for y in (-1000, 0, 1000)])
    notes = infer(in_degrees(table.reset_index(drop=True))).notes
    assert "Splitting: none; where fixes are repeated it is not looked for." in notes


@pytest.mark.slow
def test_a_scene_is_inferred_alike_alone_and_as_the_largest_group():
    detections = simulate(wanderers(), rng=0).detections.dropna()
    groups = pd.concat([detections.query("time < 10").assign(well="A"), detections.assign(well="B")])
    together = infer(groups, group=["well"])
    alone = infer(detections)
    assert_same(together, alone)
    assert together.model == alone.model


@pytest.mark.slow
def test_a_scene_whose_clock_is_a_scan_later_is_fitted_and_inferred_alike():
    model = wanderers().replace({"spawn": CLUSTERS})
    detections = simulate(model, rng=0).detections
    later = detections.assign(time=detections["time"] + 1)
    later_model = model.replace({"time.start": 1, "time.end": model.time.end + 1})
    assert_same(fitted(later_model, later), fitted(model, detections))
    assert_same(infer(later), infer(detections))


def test_an_empty_first_scan_does_not_change_the_size_of_spawn_events():
    # Four targets stand still. Each has two daughters at scan 10, and a third that is first seen at scan 11.
    parents = np.array([[-300.0, -300], [-300, 300], [300, -300], [300, 300]])
    first_seen = {(0, 0): 0, (7, 0): 10, (-7, 0): 10, (0, 7): 11}
    scans = [
        np.concatenate([parents + offset for offset, first in first_seen.items() if scan >= first])
        for scan in range(20)
    ]
    model = wanderers({"detection_probability": 0.8}).replace({"spawn": CLUSTERS, "birth.0.rate": 0.01})
    fixed = ["motion", "sensor", "clutter", "birth", "initial", "spawn.components"]
    fit = fitted(model, scans, fixed=fixed)
    shifted = fitted(model, [np.empty((0, 2)), *scans], fixed=fixed)
    # Events of three give a mean near 3. Split into events of two and one, they would give one near 1.
    assert fit.model.spawn.rate > 2.5
    assert shifted.model.spawn.rate == pytest.approx(fit.model.spawn.rate, rel=1e-3)


@pytest.mark.parametrize("shift", [0, 1])
def test_siblings_at_consecutive_looks_are_one_event(shift):
    parents = np.array([NO_PARENT, 0, NO_PARENT, 0, 2, 0, 0])
    first_looks = np.array([0, 4, 0, 5, 5, 4, 7])
    assert spawn_event_sizes(parents, first_looks + shift).tolist() == [3, 1, 1]
