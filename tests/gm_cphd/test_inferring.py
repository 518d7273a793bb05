"""Tracking with no model."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from comparisons import score, simulate
from cphd import InputError
from gm_cphd import GaussianCPHD, infer, link

FILM = Path(__file__).parents[2] / "examples" / "film"


def test_the_shipped_film_gives_its_own_model(dividing):
    fit = infer(FILM / "detections.csv")
    assert (fit.model.motion.kind, fit.model.spawn.kind) == ("random_walk", "division")
    table = fit.parameters.set_index("parameter")
    for key, true in [
        ("motion.noise_std", 2),
        ("sensor.detection_probability", 0.95),
        ("clutter.rate", 2),
        ("spawn.probability", 0.025),
        ("spawn.separation", 16),
    ]:
        low, estimate, high = table.loc[key, ["low", "estimate", "high"]]
        assert 2 * low - estimate < true < 2 * high - estimate  # about four standard errors
    inferred, given = (
        score(GaussianCPHD(m).run(FILM / "detections.csv").tracks(), FILM / "truth.csv")
        for m in (fit.model, dividing)
    )
    assert inferred["edge_f1"] > given["edge_f1"] - 0.01
    assert "divide" in "".join(fit.notes)


@pytest.mark.slow
def test_units_and_the_clock_do_not_matter():
    table = pd.read_csv(FILM / "detections.csv").query("time <= 30")
    minutes = pd.Timestamp("2024-05-01") + pd.to_timedelta(5 * table["time"], unit="min")
    other = pd.DataFrame(
        {"when": minutes, "X (m)": 3 + table["x"] * 1e-6, "Y (m)": table["y"] * 1e-6, "z": 0.0}
    )
    assert (
        link(other, columns={"time": "when"})["track_id"].fillna(0) == link(table)["track_id"].fillna(0)
    ).mean() > 0.99


def test_steady_targets_that_never_split_get_no_parents(plane):
    births = {"kind": "uniform", "rate": 0.3, "std": 6}
    world = plane.replace({"spawn": None, "time.end": 60, "birth": births, "initial": births | {"rate": 15}})
    scene = simulate(world, rng=0)
    model = infer(scene.detections).model
    assert (model.motion.kind, model.spawn) == ("constant_velocity", None)
    inferred, given = (
        score(GaussianCPHD(m).run(scene.scans).tracks(), scene.truth)["edge_f1"] for m in (model, world)
    )
    assert inferred > given - 0.01


@pytest.mark.slow
def test_pure_clutter_gets_no_tracks():
    rng = np.random.default_rng(0)
    scans = [rng.uniform(0, 500, (rng.poisson(15), 2)) for _ in range(40)]
    assert "No targets" in infer(scans).notes[-1]
    assert link(scans)["track_id"].isna().all()


def test_what_is_stated_stands_and_the_rest_is_inferred():
    known = {"sensor": {"noise_std": 1.0}, "clutter": {"rate": 3.0}, "spawn": False, "gm": {"merge": 2.0}}
    fit = infer(pd.read_csv(FILM / "detections.csv").query("time <= 30"), known=known)
    assert (fit.model.sensor.noise_std, fit.model.clutter.rate, fit.model.spawn, fit.model.gm.merge) == (
        1,
        3,
        None,
        2,
    )
    assert {"sensor.noise_std", "clutter.rate"}.isdisjoint(fit.parameters["parameter"])


def test_a_large_scene_is_judged_on_a_sample(dividing, monkeypatch):
    monkeypatch.setattr("cphd.fitting.sample._SAMPLE", 1000)
    wide = {"clutter": {"rate": 100, "region": {"x": [0, 3000], "y": [0, 3000]}}, "initial.0.rate": 400}
    scene = simulate(dividing.replace(wide | {"time.end": 25, "spawn": None}), rng=0)
    fit = infer(scene.detections, known={"spawn": False})
    assert "judged on 2,0" in fit.notes[0]
    assert fit.model.clutter.rate == pytest.approx(100, rel=4 / 400**0.5)
    assert fit.model.initial[0].rate == pytest.approx(400, rel=4 / 100**0.5)
    assert fit.model.clutter.region["x"][1] > 2990


@pytest.mark.parametrize(
    ("table", "known", "message"),
    [
        ({"time": [1, 2], "x": [0, 1]}, None, "fewer than three scans"),
        ({"time": [1, 2, 3], "range": [0, 1, 2]}, None, "no column x"),
        ({"time": [1, 2, 3], "x": [0, 1, 2]}, {"sensor": {"kind": "bearing"}}, "sensor.kind: only position"),
        ({"time": [1, 2, 3], "x": [0, 1, 2]}, {"sensor": {"nois_std": 1}}, "did you mean 'noise_std'"),
    ],
)
def test_what_cannot_be_inferred_is_refused(table, known, message):
    with pytest.raises(InputError, match=message):
        infer(pd.DataFrame(table), known=known)


@pytest.mark.slow
def test_skin_with_no_model(shared_data):
    detections, truth = (shared_data / "skin" / name for name in ("detections.csv", "truth.csv"))
    tracker = GaussianCPHD(infer(detections).model)
    plain, sized = (score(tracker.run(detections, features=f).tracks(), truth) for f in ((), ["area"]))
    assert plain["edge_f1"] >= 0.96 and 0.76 <= plain["division_f1"] < sized["division_f1"]
