"""Tracks of dividing cells: pairs of daughters, shared movement, features, and the user's own rows."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from comparisons import score
from cphd import InputError, TrackingWarning
from gm_cphd import GaussianCPHD
from smc_cphd import ParticleCPHD

pytestmark = pytest.mark.filterwarnings("error")


def spans(tracks):
    return (
        tracks.fillna({"parent": 0})
        .groupby(["id", "parent"])["time"]
        .agg(["min", "max"])
        .reset_index()
        .to_numpy(int)
        .tolist()
    )


def one_division(missed=()):
    places = {t: [[100.0, 100]] if t < 10 else [[92.0, 100], [108, 100]] for t in range(1, 21)}
    return [
        np.reshape([p for p in points if (t, p[0]) not in missed], (-1, 2)) for t, points in places.items()
    ]


@pytest.mark.parametrize(
    "missed", [(), [(10, 108)], [(9, 100)]], ids=["all seen", "a daughter", "the mother"]
)
def test_a_mother_ends_and_both_daughters_get_new_ids(backend, dividing, missed):
    tracks = backend(dividing).run(one_division(missed)).tracks()
    assert spans(tracks) == [[1, 0, 1, 9], [2, 1, 10, 20], [3, 1, 10, 20]]
    np.testing.assert_allclose(np.sort(tracks.query("time == 10")["x"]), [92, 108], atol=2)


def test_tracks_from_particles_give_both_daughters_new_ids_too(dividing):
    model = dividing.replace({"sensor.detection_probability": lambda states: np.full(len(states), 0.95)})
    # The pair is off centre, so that it is plain as which daughter the forward pass lets the mother go on.
    scans = [np.add(points, [2, 0]) if len(points) == 2 else points for points in one_division()]
    assert spans(ParticleCPHD(model, rng=0).run(scans).tracks()) == [
        [1, 0, 1, 9],
        [2, 1, 10, 20],
        [3, 1, 10, 20],
    ]


@pytest.mark.xfail(strict=True, raises=AssertionError, reason="particles often report a third daughter")
def test_tracks_from_particles_give_two_daughters_that_are_equally_far_from_their_mother(dividing):
    model = dividing.replace({"sensor.detection_probability": lambda states: np.full(len(states), 0.95)})
    for seed in range(20):
        tracks = ParticleCPHD(model, rng=seed, particles=10_000).run(one_division()).tracks()
        assert spans(tracks) == [[1, 0, 1, 9], [2, 1, 10, 20], [3, 1, 10, 20]]


def crowd(moves, rng, spacing=12.0):
    """A lattice of 100 cells, of which each moves by moves(time, places) and a little more."""
    places, rows = spacing * np.indices((10, 10)).reshape(2, -1).T + rng.normal(0, 1.5, (100, 2)) + 100, []
    for time in range(1, 16):
        places = places + moves(time, places) + rng.normal(0, 0.5, places.shape)
        rows.append(pd.DataFrame({"time": time, "id": range(100), "x": places[:, 0], "y": places[:, 1]}))
    return pd.concat(rows, ignore_index=True)


def edge_f1(model, truth, **options):
    return score(GaussianCPHD(model).run(truth.drop(columns="id"), **options).tracks(), truth)["edge_f1"]


@pytest.fixture(scope="module")
def packed(dividing):
    many = {"initial.0.rate": 100, "birth": {"kind": "uniform", "rate": 0.1}, "clutter.rate": 0.1}
    return dividing.replace(
        many | {"time": None, "sensor.noise_std": 0.1, "sensor.detection_probability": 0.99}
    )


def test_a_jolt_of_the_whole_scene_breaks_no_track(packed):
    truth = crowd(lambda time, _: np.array([15.0, -20]) * (time == 8), np.random.default_rng(0), 17)
    assert edge_f1(packed.replace({"motion.noise_std": 1}), truth) == 1


def test_movement_that_neighbours_share_settles_links(packed, monkeypatch):
    def waves(time, places):
        return 5 * np.sin(places[:, ::-1] / 40 + [2.1 * time, 1.3 * time])

    truth, model = crowd(waves, np.random.default_rng(0), 10), packed.replace({"motion.noise_std": 3.6})
    together = edge_f1(model, truth)
    monkeypatch.setattr("cphd.tracking.cues.flow._LEAST_EXPLAINED", 2)
    assert 1 - together < (1 - edge_f1(model, truth)) / 2


def test_a_telling_feature_helps_and_an_idle_one_does_no_harm(packed):
    rng = np.random.default_rng(0)
    truth, model = crowd(lambda *_: rng.normal(0, 3, (100, 2)), rng), packed.replace({"motion.noise_std": 3})
    sizes = np.exp(rng.normal(5, 0.4, 100))[truth["id"]] * np.exp(rng.normal(0, 0.03, len(truth)))
    truth = truth.assign(
        area=np.where(rng.random(len(truth)) < 0.05, np.nan, sizes),
        level=rng.integers(3, size=len(truth)),
        one=1,
    )
    plain, helped, idle = (edge_f1(model, truth, features=names) for names in ((), "Area", ["level", "one"]))
    assert 1 - helped < (1 - plain) / 2
    assert idle > plain - 2 * (2 * (1 - plain) / len(truth)) ** 0.5  # wrong links come in pairs


def test_features_that_cannot_be_used_are_named(dividing):
    table = pd.DataFrame({"time": [1, 2], "x": 50, "y": 50, "area": [3, 4], "kind": ["a", "b"]})
    for source, name, message in [
        (table, "mass", "choose from 'area', 'kind'"),
        (table, "kind", "row 0: kind is 'a'"),
        ([[], []], "area", "file or a DataFrame"),
    ]:
        with pytest.raises(InputError, match=message):
            GaussianCPHD(dividing).run(source, features=[name])
    model = dividing.replace({"motion.survival_probability": lambda states: np.ones(len(states))})
    with pytest.warns(TrackingWarning, match="features are not used"):
        ParticleCPHD(model, rng=0).run(table, features=["area"]).tracks()


def test_linked_rows_are_the_users_own_with_the_ids_of_their_tracks(backend, dividing):
    table = pd.read_csv(Path(__file__).parents[3] / "examples" / "film" / "detections.csv").query("time < 25")
    table = table.sample(frac=1, random_state=0).assign(track_id="mine")
    result = backend(dividing).run(table)
    linked, tracks = result.linked(), result.tracks()
    pd.testing.assert_frame_equal(linked.iloc[:, :-2], table.rename(columns={"track_id": "input_track_id"}))
    joined = linked.merge(tracks, left_on=["time", "track_id"], right_on=["time", "id"], validate="m:1")
    assert (
        len(joined)
        == linked["track_id"].count()
        == len(joined.drop_duplicates(["time", "id"]))
        > 0.8 * len(table)
    )
    assert np.hypot(joined["x_x"] - joined["x_y"], joined["y_x"] - joined["y_y"]).max() < 3
    assert joined["parent_track_id"].equals(joined["parent"])


def test_linked_keeps_a_files_cells_as_they_were_written(dividing, write):
    rows = [f"{t};100,50;1,0e2;00{t};a, b" for t in range(1, 6)]
    path = write("\n".join(["A title", "frame;x;y;label;note", *rows[::-1], "", "70;1;1;9;", ""]))
    with pytest.warns(TrackingWarning, match="left out 1 detection"):
        linked = GaussianCPHD(dividing.replace({"time.end": 5})).run(path).linked()
    assert linked.iloc[0].tolist()[:6] == ["5", "100,50", "1,0e2", "005", "a, b", 1]
    assert linked["track_id"].isna().tolist() == [False] * 5 + [True]
