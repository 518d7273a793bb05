"""Tracks made a stretch at a time, against those of the whole run at once."""

import numpy as np
import pandas as pd
import pytest

from comparisons import load_scenario, score, simulate
from cphd import InputError
from cphd.models.compiled import compile_model
from cphd.tracking.long_runs import graph_of, plan_stretches
from gm_cphd import GaussianCPHD


def cut_short(monkeypatch):
    monkeypatch.setattr("cphd.tracking.long_runs._STRETCH", 1)
    # Not 15, which would cut `turning` at the very scan of a spawn, where parent and daughter look alike.
    monkeypatch.setattr("cphd.tracking.long_runs._LEAST_OVERLAP_IF_NONLINEAR", 16)
    monkeypatch.setattr("cphd.disk.spill._IN_MEMORY", 0)
    monkeypatch.setattr("cphd.running.loop._WORTH_SPILLING", 0)


def founders(tracks):
    """By id, the id of the track that began its family."""
    found = {}
    for track, parent in tracks.groupby("id")["parent"].first().items():  # parents come first
        found[track] = found.get(parent, track)
    return found


def agreement(scene, monkeypatch):
    """Checks what must hold in every run, and measures how well stretches agree with the whole."""
    whole = GaussianCPHD(scene.model).run(scene.scans)
    tracks, estimates = whole.tracks(uncertainty=True), whole.estimates_with_uncertainty()
    cut_short(monkeypatch)
    assert len(list(plan_stretches(compile_model(scene.model), scene.scans))) > 1
    parted = GaussianCPHD(scene.model).run(scene.scans)
    found = parted.tracks(uncertainty=True)

    assert parted.estimates_with_uncertainty().equals(estimates)
    assert found.equals(found.sort_values(["time", "id"]))
    first_detections = parted.linked().groupby("track_id")["time"].min()
    assert first_detections.index.tolist() == list(range(1, found["id"].nunique() + 1))
    assert first_detections.is_monotonic_increasing
    assert found.groupby("id")["parent"].nunique(dropna=False).eq(1).all()

    # The daughters of one event begin at one place, so which takes which first detection, and with it which
    # id, is nearly a tie. Each track is compared with the one that has most of its detections.
    ours, theirs = (result.linked()["track_id"].fillna(0) for result in (parted, whole))
    counterpart = theirs.groupby(ours).agg(lambda ids: ids.mode()[0])
    families = sorted((counterpart[track], founder) for track, founder in founders(found).items())
    both = found.assign(id=found["id"].map(counterpart)).merge(tracks, on=["time", "id"])
    return {
        "same_families": families == sorted(founders(tracks).items()),
        "same_parents": found.groupby("id")["parent"].first().equals(tracks.groupby("id")["parent"].first()),
        "link_f1": score(found, tracks)["link_f1"],
        "same_detections": ours.map(counterpart).eq(theirs).mean(),
        "deviations_apart": np.quantile(abs(both["x_x"] - both["x_y"]) / both["std_x_x"], 0.9),
    }


@pytest.mark.parametrize("name", ["paper", "turning", "two-bearings", "film"])
@pytest.mark.slow
def test_stretches_give_the_tracks_of_the_whole(name, dividing, monkeypatch):
    scenario = dividing if name == "film" else load_scenario(name)
    if name == "two-bearings":  # a false bearing would often tie with a true one
        clear = {"sensors.west.clutter.rate": 0.01, "sensors.east.clutter.rate": 0.01}
        scenario = scenario.with_model(scenario.model.replace(clear))
    runs = []
    for seed in range(3):
        with monkeypatch.context() as patch:
            runs.append(agreement(simulate(scenario, rng=seed), patch))
    # In an odd run, a spawn beside a cut is settled otherwise than in the whole.
    typical = pd.DataFrame(runs).median()
    assert typical["same_families"]
    assert typical["same_parents"] or name in ("paper", "turning")  # these spawn several at once
    assert typical["link_f1"] > 0.99
    assert typical["same_detections"] > 0.99
    assert typical["deviations_apart"] < 1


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
