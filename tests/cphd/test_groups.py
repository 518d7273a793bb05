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


@pytest.mark.slow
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
    assert (
        pd.read_csv("out/linked.csv")["well"].tolist() == wells[1]["well"].replace("=C,3", "'=C,3").tolist()
    )
    assert len({path.parent.name.lower() for path in tmp_path.glob("out/groups/*/family.png")}) == 3


@pytest.mark.parametrize(
    ("group", "message"),
    [("wel", "choose from 'well'"), ("time", "cannot be the group"), ("gap", "its group is unknown")],
)
def test_a_column_that_cannot_be_the_group_is_refused(wells, group, message):
    with pytest.raises(InputError, match=message):
        GaussianCPHD(wells[0]).run_groups(wells[1].assign(gap=wells[1]["well"].replace("b_2", None)), group)


def test_groups_have_every_table_of_a_result(wells):
    model, table = wells
    groups = GaussianCPHD(model).run_groups(table, "well")
    result = groups.results["b_2"]
    lacking = {name for name in dir(result) if not name.startswith("_")} - set(dir(groups))
    assert lacking == {"forecast", "history", "intensity"}  # no tables; each group's own result has them
    assert groups.model == model


def test_detections_and_covariances_are_each_groups_own_in_the_order_of_its_rows(backend, wells):
    model, table = wells
    groups = backend(model).run_groups(table, "well")
    tracks = groups.tracks()
    assert list(groups.detections) == ["time", "x", "y", "well"]
    assert groups.track_covariances.shape == (len(tracks), 2, 2)
    for well, rows in table.groupby("well"):
        alone = backend(model).run(rows)
        own = groups.detections[groups.detections["well"] == well]
        pd.testing.assert_frame_equal(own.drop(columns="well").reset_index(drop=True), alone.detections)
        assert groups.track_covariances[tracks["well"] == well].tolist() == alone.track_covariances.tolist()


def test_the_lineage_of_groups_is_in_the_ids_of_their_estimates(backend, wells):
    model, table = wells
    groups = backend(model).run_groups(table, "well")
    lineage = groups.lineage
    first_estimates = groups.estimates.drop_duplicates("id").sort_values("id", ignore_index=True)
    shared = ["time", "id", "well"]
    pd.testing.assert_frame_equal(lineage[shared], first_estimates[shared])
    assert lineage["parent"].notna().any()
    for well, rows in table.groupby("well"):
        alone = backend(model).run(rows).lineage
        own = lineage[lineage["well"] == well].reset_index(drop=True)
        shift = own["id"][0] - alone["id"][0]
        pd.testing.assert_series_equal(own["parent"] - shift, alone["parent"])


def test_a_group_with_no_detections_adds_no_rows_and_no_ids(wells):
    model, table = wells
    model = model.replace({"time.regular": False})  # so that a row with no coordinates is an empty scan
    blank = pd.DataFrame({"time": [1, 2], "well": "blank"})
    with_blank = GaussianCPHD(model).run_groups(pd.concat([table[:1], blank, table[1:]]), "well")
    without = GaussianCPHD(model).run_groups(table, "well")
    assert list(with_blank.results).index("blank") == 1
    pd.testing.assert_frame_equal(with_blank.detections, without.detections)
    pd.testing.assert_frame_equal(with_blank.lineage, without.lineage)
    assert with_blank.track_covariances.tolist() == without.track_covariances.tolist()
