"""Several recordings in one table."""

import pandas as pd
import pytest

from comparisons import simulate
from cphd import InputError, TrackingWarning
from cphd_cli import main
from gm_cphd import GaussianCPHD, link


@pytest.fixture(scope="module")
def wells(dividing):
    model = dividing.replace({"time.end": 15, "spawn.probability": 0.05})
    films = [
        simulate(model, rng=seed).detections.assign(well=name)
        for seed, name in enumerate(["B/2", "b_2", "=C,3"])
    ]
    return model.replace({"time": None}), pd.concat(films).sample(frac=1, random_state=0)


def test_each_group_is_tracked_as_if_alone_under_ids_of_its_own(backend, wells):
    model, table = wells
    groups = backend(model).run_groups(table, "well")
    tracks, linked = groups.tracks(uncertainty=True), groups.linked()
    assert list(tracks) == ["time", "id", "parent", "x", "y", "well", "std_x", "std_y"]
    for each in (tracks, groups.estimates, groups.live(1), linked.rename(columns={"track_id": "id"})):
        assert each.groupby("id")["well"].nunique().eq(1).all()
    pd.testing.assert_frame_equal(linked[list(table)], table)
    for well, rows in table.groupby("well"):
        alone, own = backend(model).run(rows), tracks[tracks["well"] == well].reset_index(drop=True)
        shift = own["id"].min() - 1
        assert own["parent"].notna().any()
        pd.testing.assert_frame_equal(
            own.assign(id=own["id"] - shift, parent=own["parent"] - shift).iloc[:, :5], alone.tracks()
        )
        assert (linked[linked["well"] == well]["track_id"] - shift).equals(alone.linked()["track_id"])


def test_processes_change_nothing_and_their_warnings_name_the_group(wells):
    model, table = wells
    table = table.query("well != 'b_2' or not 6 <= time <= 9")
    with pytest.warns(TrackingWarning, match="well = b_2: 4 scans are empty"):
        one, two = (GaussianCPHD(model).run_groups(table, ["well"], jobs=jobs).linked() for jobs in (1, 2))
    pd.testing.assert_frame_equal(one, two)


def test_one_inferred_model_serves_all_groups(wells):
    linked = link(wells[1], group="well")
    assert (
        linked.groupby("track_id")["well"].nunique().eq(1).all() and linked["track_id"].notna().mean() > 0.7
    )


def test_the_command_writes_the_column_and_a_folder_for_each(wells, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    wells[0].to_toml("model.toml")
    wells[1].to_csv("wells.csv", index=False)
    with pytest.raises(SystemExit, match="0"):
        main(["track", "wells.csv", "--model", "model.toml", "--group", "well", "--min", "x=5"])
    for name in ("tracks", "estimates", "scans", "cardinality"):
        assert set(pd.read_csv(f"out/{name}.csv")["well"]) == {"B/2", "b_2", "'=C,3"}
    assert pd.read_csv("out/linked.csv")["well"].tolist() == wells[1]["well"].tolist()
    assert len({path.parent.name.lower() for path in tmp_path.glob("out/groups/*/family.png")}) == 3


@pytest.mark.parametrize(
    ("group", "message"),
    [("wel", "choose from 'well'"), ("time", "cannot be the group"), ("gap", "its group is unknown")],
)
def test_a_column_that_cannot_be_the_group_is_refused(wells, group, message):
    with pytest.raises(InputError, match=message):
        GaussianCPHD(wells[0]).run_groups(wells[1].assign(gap=wells[1]["well"].replace("b_2", None)), group)
