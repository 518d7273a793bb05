"""Tracks made a stretch at a time, against those of the whole run at once."""

import numpy as np
import pytest

from comparisons import score, simulate
from cphd import InputError
from cphd.models.compiled import compile_model
from cphd.tracking.long_runs import graph_of, plan_stretches
from gm_cphd import GaussianCPHD


def cut_short(monkeypatch):
    monkeypatch.setattr("cphd.tracking.long_runs._STRETCH", 1)
    monkeypatch.setattr("cphd.tracking.long_runs._LEAST_OVERLAP_IF_NONLINEAR", 15)
    monkeypatch.setattr("cphd.disk.spill._IN_MEMORY", 0)
    monkeypatch.setattr("cphd.running.loop._WORTH_SPILLING", 0)


@pytest.mark.parametrize("name", ["paper", "turning", "two-bearings", "film"])
def test_stretches_give_the_tracks_of_the_whole(name, dividing, monkeypatch):
    scene = simulate(dividing if name == "film" else name, rng=0)
    whole = GaussianCPHD(scene.model).run(scene.scans)
    tracks, estimates = whole.tracks(uncertainty=True), whole.estimates_with_uncertainty()
    cut_short(monkeypatch)
    assert len(list(plan_stretches(compile_model(scene.model), scene.scans))) > 1
    parted = GaussianCPHD(scene.model).run(scene.scans)
    found = parted.tracks(uncertainty=True)

    assert parted.estimates_with_uncertainty().equals(estimates)
    assert found.equals(found.sort_values(["time", "id"]))
    assert found["id"].unique().tolist() == tracks["id"].unique().tolist()
    assert found.groupby("id")["parent"].first().equals(tracks.groupby("id")["parent"].first())
    assert score(found, tracks)["link_f1"] > 0.99
    same = parted.linked()["track_id"].fillna(0).eq(whole.linked()["track_id"].fillna(0)).mean()
    assert same > (0.95 if name == "two-bearings" else 0.99)  # a false bearing often ties with a true one
    both = found.merge(tracks, on=["time", "id"])
    assert np.quantile(abs(both["x_x"] - both["x_y"]) / both["std_x_x"], 0.9) < 1


def test_features_follow_their_detections_into_each_stretch(dividing, monkeypatch):
    scene = simulate(dividing.replace({"time.end": 30}), rng=0)
    table = scene.detections.assign(area=np.arange(len(scene.detections)))
    result = GaussianCPHD(scene.model).run(table, features=["area"])
    scans = result._sensor_scans
    nodes = graph_of(compile_model(scene.model), scans, result._records, slice(20, 30)).nodes
    np.testing.assert_array_equal(table.loc[nodes.features[:, 0], ["x", "y"]], nodes.points)
    np.testing.assert_array_equal(np.concatenate(scans.points)[nodes.detections], nodes.points)


def test_what_the_memory_cannot_hold_is_refused(dividing, monkeypatch):
    scene = simulate(dividing.replace({"time.end": 30}), rng=0)
    result = GaussianCPHD(scene.model).run(scene.detections)
    monkeypatch.setattr("cphd.limits.machine_memory", lambda: 10_000)
    with pytest.raises(InputError, match=r"the tracks need over .* GB, more than the memory"):
        result.tracks()
    with pytest.raises(
        InputError, match=rf"its {len(scene.detections):,} rows need over .* split it by time"
    ):
        GaussianCPHD(scene.model).run(scene.detections)
