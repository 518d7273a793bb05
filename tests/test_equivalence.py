"""One scene, expressed in several ways, gives the same tracks. tests/cphd/fitting does the same for fits."""

import io
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binom

from comparisons import simulate
from cphd import Model
from cphd.models import compiled as compiling
from cphd.models.earth import MapProjection
from cphd.tracking.association import marginal_probabilities
from cphd.tracking.batch import associate_and_smooth
from cphd.tracking.long_runs import graph_of
from cphd_cli import main
from gm_cphd import GaussianCPHD
from smc_cphd import ParticleCPHD

LAG = 2
ORIGIN = (52.0, 4.0)
SENSOR = {"kind": "position", "noise_std": 5, "detection_probability": 0.9}
STEADY = {
    "time": {"step": 2, "start": 0, "end": 80},
    "motion": {"kind": "constant_velocity", "noise_std": 0.3, "survival_probability": 0.99},
    "sensor": SENSOR,
    "clutter": {"rate": 2, "region": {"x": [-2000, 2000], "y": [-2000, 2000]}},
    "birth": [{"kind": "uniform", "rate": 0.05, "std": 10}],
    "initial": [{"kind": "gaussian", "existence": 1, "mean": [0, 0, 0, 0], "std": [600, 600, 10, 10]}] * 5,
}
KICK = [{"transition": "motion", "std": [5, 5, 8, 8]}]
SCENES = {
    "spawning": STEADY
    | {"spawn": {"kind": "zero_inflated_poisson", "probability": 0.02, "rate": 2, "components": KICK}},
    "dividing": STEADY
    | {"spawn": {"kind": "division", "probability": 0.03, "separation": 60, "components": [{"std": 2}]}},
}

pytestmark = pytest.mark.filterwarnings("ignore::cphd.TrackingWarning")  # a draw may well look odd


@pytest.fixture(scope="module", params=list(SCENES))
def scene(request):
    """A model, and detections in which some target splits."""
    model = Model.from_dict(SCENES[request.param])
    rng = np.random.default_rng(0)
    while True:
        drawn = simulate(model, rng=rng)
        if drawn.truth.groupby("id")["parent"].first().count() >= 4:
            return model, drawn.detections


@pytest.fixture(params=["mixture", "particles", "particle tracks"])
def tracker(request):
    """Makes a filter. A detection probability that depends on the state makes the tracks from particles."""
    if request.param == "mixture":
        return GaussianCPHD

    def particles(model):
        sensor = "sensors.only" if model.sensors else "sensor"
        if request.param == "particle tracks":
            fading = {"kind": "radial", "peak": 0.9, "scale": 1e6}
            model = model.replace({f"{sensor}.detection_probability": fading})
        return ParticleCPHD(model, rng=0, particles=1000)

    return particles


def assert_same(first, second, tolerance=0.0):
    assert len(first) > 100
    pd.testing.assert_frame_equal(first, second[first.columns], check_dtype=False, rtol=0, atol=tolerance)


def assert_same_tracks(first, second, tolerance=0.0):
    assert_same(first.tracks(), second.tracks(), tolerance)
    assert_same(first.live(LAG), second.live(LAG), tolerance)


def named(model):
    sensor = model.sensor.model_copy(update={"clutter": model.clutter})
    return model.replace({"sensor": None, "clutter": None, "sensors": {"only": sensor}})


def on_the_earth(model, detections):
    places = MapProjection(*ORIGIN).geodetic(detections[["x", "y"]].to_numpy())
    table = pd.DataFrame({"time": detections["time"], "lat": places[:, 0], "lon": places[:, 1]})
    return model.replace({"sensor.kind": "geodetic", "sensor.origin": ORIGIN}), table


@pytest.mark.slow
def test_a_lone_sensor_may_have_a_name(scene, tracker):
    model, detections = scene
    assert_same_tracks(
        tracker(model).run(detections), tracker(named(model)).run(detections.assign(sensor="only"))
    )


def test_reports_may_come_from_a_named_sensor():
    model = Model.from_dict(STEADY).replace({"sensor.detection_probability": None, "sensor.report_rate": 1.5})
    model = model.replace({"time.end": 50, "clutter.rate": 0.1})
    detections = simulate(model, rng=0).detections
    assert_same_tracks(GaussianCPHD(model).run(detections), GaussianCPHD(named(model)).run(detections))


def test_metres_or_latitude_and_longitude(scene):
    model, detections = scene
    geodetic, table = on_the_earth(model, detections)
    assert_same_tracks(GaussianCPHD(model).run(detections), GaussianCPHD(geodetic).run(table), tolerance=1e-4)


def test_stale_fixes_are_stitched_in_metres_as_in_latitude_and_longitude():
    times = 2.0 * np.arange(1, 41)
    x = np.where((times > 30) & (times <= 50), 30, times) * 40 - 1700  # the receiver repeats one fix
    lanes = [pd.DataFrame({"time": times, "x": x, "y": y}) for y in (-1000, 0, 1000)]
    detections = pd.concat(lanes, ignore_index=True)
    births = [{"kind": "uniform", "rate": 0.3, "std": 40}]
    model = Model.from_dict(STEADY | {"birth": births, "initial": births})
    model = model.replace({"motion.noise_std": 3, "clutter.rate": 0.1})
    geodetic, table = on_the_earth(model, detections)
    in_metres = GaussianCPHD(model).run(detections)
    assert_same(in_metres.tracks(), GaussianCPHD(geodetic).run(table).tracks(), tolerance=1e-4)
    assert in_metres.linked().groupby("y")["track_id"].nunique().tolist() == [1, 1, 1]


def test_a_file_or_a_pipe(scene, tmp_path, monkeypatch, capsysbinary):
    model, detections = scene
    model.to_toml(tmp_path / "model.toml")
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(detections.to_csv(index=False).encode())))
    with pytest.raises(SystemExit):
        main(["track", "-", "--model", str(tmp_path / "model.toml"), "--lag", str(LAG)])
    piped = pd.read_csv(io.BytesIO(capsysbinary.readouterr().out), dtype={"parent": "Int64"})
    assert_same(GaussianCPHD(model).run(detections).live(LAG), piped, tolerance=1e-6)


def test_whole_or_in_stretches(scene, monkeypatch):
    """A stretch sees only some scans ahead, so a doubtful link may fall the other way. A sure one may not."""
    model, detections = scene
    result = GaussianCPHD(model).run(detections)
    batch = associate_and_smooth(
        graph_of(compiling.compile_model(model), result._sensor_scans, result._records)
    )
    hypotheses = batch.hypotheses
    is_chosen = hypotheses.is_link & (batch.successors[hypotheses.owners] == hypotheses.firsts)
    is_sure = is_chosen & (marginal_probabilities(hypotheses).hypotheses > 0.999)
    assert is_sure.sum() > 50

    monkeypatch.setattr("cphd.tracking.long_runs._STRETCH", 1)
    ids = GaussianCPHD(model).run(detections).linked()["track_id"].to_numpy(float)
    earlier = batch.graph.nodes.detections[hypotheses.owners[is_sure]]
    later = batch.graph.nodes.detections[hypotheses.firsts[is_sure]]
    assert np.sum(ids[earlier] != ids[later]) <= binom.isf(1e-4, is_sure.sum(), 0.001)


@pytest.mark.slow
def test_alone_or_in_a_group(scene, tracker):
    model, detections = scene
    mirrored = detections.assign(x=-detections["x"])
    both = pd.concat([mirrored.assign(well="A"), detections.assign(well="B")], ignore_index=True)
    groups = tracker(model).run_groups(both, "well", jobs=1)
    alone = tracker(model).run(detections)
    for ours, theirs in ((alone.tracks(), groups.tracks()), (alone.live(LAG), groups.live(LAG))):
        second = theirs[theirs["well"] == "B"].reset_index(drop=True)
        earlier_ids = theirs.loc[theirs["well"] == "A", "id"].max()
        assert_same(ours, second.assign(id=second["id"] - earlier_ids, parent=second["parent"] - earlier_ids))


def test_before_or_after_a_save(scene, tracker, tmp_path):
    model, detections = scene
    original = tracker(model)
    live = original.live(LAG)
    reported = []
    for time, scan in detections.groupby("time"):
        reported += live.step(time, scan)
        if time % 14 == 0:
            live.save(tmp_path / "live.npz")
            live = type(original).load_live(tmp_path / "live.npz", original.model)
    reported += live.flush()
    expected = original.run(detections).live(LAG)
    np.testing.assert_array_equal(np.concatenate([scan.ids for scan in reported]), expected["id"])
    np.testing.assert_array_equal(
        np.concatenate([scan.parents for scan in reported]), expected["parent"].fillna(0)
    )
    np.testing.assert_array_equal(
        np.concatenate([scan.states for scan in reported]), expected[list(model.state_columns)]
    )


def test_the_order_of_the_transitions_does_not_matter(scene, monkeypatch):
    """Nothing may assume that the survivor's comes first."""
    model, detections = scene
    usual = GaussianCPHD(model).run(detections)
    expected = usual.tracks(), usual.live(LAG), usual.scans

    def reversed_transitions(*arguments):
        dynamics = make_dynamics(*arguments)
        return replace(dynamics, transitions=dynamics.transitions[::-1])

    make_dynamics = compiling.Dynamics
    monkeypatch.setattr(compiling, "Dynamics", reversed_transitions)
    assert compiling.compile_model(model).one_step.transitions[0].is_daughter
    result = GaussianCPHD(model).run(detections)
    for table, found in zip(expected, (result.tracks(), result.live(LAG), result.scans), strict=True):
        pd.testing.assert_frame_equal(table, found, rtol=1e-6, atol=1e-6)
