import numpy as np
import pandas as pd
import pytest
from filterpy.kalman import KalmanFilter

from comparisons import load_scenario, score, simulate
from cphd import Model
from cphd.models.compiled import compile_model
from gm_cphd import GaussianCPHD


def line(start, velocity, first, last):
    return {time: np.add(start, np.multiply(velocity, time - first)) for time in range(first, last + 1)}


def scans_of(*targets, end=40):
    return [np.reshape([path[t] for path in targets if t in path], (-1, 2)) for t in range(1, end + 1)]


def spans(tracks):
    rows = tracks.fillna({"parent": 0}).groupby(["id", "parent"])["time"].agg(["min", "max", "size"])
    assert (rows["size"] == rows["max"] - rows["min"] + 1).all()
    return rows.reset_index().to_numpy(int)[:, :4].tolist()


def test_tracks_bridge_misses_start_at_the_first_detection_and_drop_false_chains(backend, plane):
    parent, daughter = line([105, 500], [5, 0], 1, 39), line([150, 505], [4, 5], 10, 25)
    for time in (5, 6, 20):
        del parent[time]
    scans = scans_of(parent, daughter, line([800, 100], [0, 3], 15, 40), line([500, 900], [9, 9], 3, 4))
    assert spans(backend(plane).run(scans).tracks()) == [[1, 0, 1, 40], [2, 1, 10, 25], [3, 0, 15, 40]]


def test_the_parent_is_the_branch_that_keeps_its_velocity(backend, plane):
    parent, daughter = line([105, 500], [5, 0], 1, 40), line([150, 500], [5, 3], 10, 40)
    parent[10] = parent[10] + [0, -1.5]  # the daughter's first detection fits the parent better than its own
    tracks = backend(plane).run(scans_of(parent, daughter)).tracks()
    assert spans(tracks) == [[1, 0, 1, 40], [2, 1, 10, 40]]
    np.testing.assert_allclose(tracks.query("time == 40")["y"], [500, 590], atol=1)


def test_states_are_filterpys_smoother(backend, plane):
    model, rng = plane.replace({"spawn": None, "birth": None}), np.random.default_rng(0)
    path = {t: point + rng.normal(size=2) for t, point in line([105, 500], [5, 0], 1, 40).items() if t % 7}
    compiled, kalman = compile_model(model), KalmanFilter(4, 2)
    kalman.x, kalman.P = np.array([100.0, 500, 5, 0]), np.diag([4.0, 4, 1, 1])
    kalman.F, kalman.Q, kalman.H = (
        compiled.one_step.survivor.affine.matrix,
        compiled.one_step.survivor.covariance,
        np.eye(2, 4),
    )
    filtered = []
    for time in range(1, 41):
        kalman.predict()
        kalman.update(path.get(time))
        filtered.append((kalman.x.copy(), kalman.P.copy()))
    expected = kalman.rts_smoother(*map(np.array, zip(*filtered, strict=True)))[0]
    tracks = backend(model).run(scans_of(path)).tracks()
    np.testing.assert_allclose(tracks[["x", "y", "vx", "vy"]], expected, atol=1e-6)


@pytest.mark.parametrize("scans", [[[]], [[], []], [[[900.0, 900.0]], [], []]])
def test_no_track_exists_without_detections_behind_it(backend, plane, scans):
    tracks = backend(plane).run(scans).tracks()
    assert tracks.empty
    assert tracks.columns.tolist() == ["time", "id", "parent", "x", "y", "vx", "vy"]


def test_a_parent_that_dies_as_it_divides_has_two_children(backend, plane):
    def dividing(states):
        return np.where(abs(states[:, 0] - 195) < 3, 0.999, 0.0)

    spawn = {"kind": "zero_inflated_poisson", "probability": dividing, "rate": 2, "components": [{"std": 6}]}
    model = plane.replace({"spawn": spawn, "motion.survival_probability": lambda x: 0.9999 - dividing(x)})
    paths = (
        line([105, 500], [5, 0], 1, 19),
        line([201, 506], [8, 4], 20, 40),
        line([201, 494], [8, -4], 20, 40),
    )
    assert spans(backend(model).run(scans_of(*paths)).tracks()) == [
        [1, 0, 1, 19],
        [2, 1, 20, 40],
        [3, 1, 20, 40],
    ]


def test_the_papers_daughters_are_traced_to_their_parents(backend):
    paper, errors, traced = load_scenario("paper"), [], []
    for seed in range(8):
        scene = simulate(paper, rng=seed)
        tracks = backend(paper.model).run(scene.scans).tracks()
        errors.append(score(tracks, scene.truth)["ospa_position"])
        firsts = tracks.groupby("id").first()
        pairs = scene.truth.dropna().merge(tracks, on="time", suffixes=("", "_"))
        pairs = pairs[np.hypot(pairs["x"] - pairs["x_"], pairs["y"] - pairs["y_"]) < 30]
        for (_, parent), rows in pairs.groupby(["id", "parent"]):
            root = rows["id_"].mode()[0]
            while not pd.isna(firsts["parent"][root]):
                root = firsts["parent"][root]
            traced.append(firsts["time"][root] < 10 and (firsts["y"][root] < 0) == (parent == 1))
    assert np.mean(errors) <= 11
    assert sum(traced) >= 0.9 * 5 * 8


@pytest.mark.slow
@pytest.mark.parametrize("name", ["turning", "bearings", "blind-zone", "deployment"])
def test_hindsight_beats_the_filter_on_nonlinear_models(name):
    scenario = load_scenario(name)
    gains = []
    for seed in range(10):  # it is better on average, and not in every run
        scene = simulate(scenario, rng=seed)
        result = GaussianCPHD(scenario.model).run(scene.scans)
        smoothed, online = (
            score(x, scene.truth, cutoff=scenario.cutoff) for x in (result.tracks(), result.estimates)
        )
        gains.append(online["ospa_position"] - smoothed["ospa_position"])
    assert np.mean(gains) > 2 * np.std(gains, ddof=1) / np.sqrt(len(gains))


def scored(backend, folder, cutoff):
    tracks = backend(Model.from_toml(folder / "model.toml")).run(folder / "detections.csv").tracks()
    return score(tracks, folder / "truth.csv", cutoff=cutoff)


def test_cells(backend, shared_data):
    scores = scored(backend, shared_data / "cells", 20)
    assert scores["ospa_position"] <= 2.5
    assert scores["link_f1"] >= 0.985
    assert scores["spawn_f1"] >= 0.8


def test_pedestrians_beat_the_raw_detections(backend, shared_data):
    assert scored(backend, shared_data / "pedestrians", 40)["ospa_position"] < 22.1
