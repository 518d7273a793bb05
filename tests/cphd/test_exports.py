import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from comparisons import simulate
from cphd.errors import InputError, TrackingWarning
from cphd.exports import ctc_lineage, napari_tracks, write_geff
from gm_cphd import GaussianCPHD


def tracks(*specs):
    """Each spec is (id, parent, times). x tells the original id, and y the time."""
    rows = [
        (time, name, parent, float(k), time)
        for k, (name, parent, times) in enumerate(specs)
        for time in times
    ]
    return pd.DataFrame(rows, columns=["time", "id", "parent", "x", "y"])


def test_a_surviving_parent_is_cut_at_each_spawn():
    table = tracks((1, None, range(10)), (2, 1, range(3, 6)), (3, 1, range(3, 5)), (4, 1, range(7, 10)))
    assert ctc_lineage(table).to_numpy().tolist() == [
        [1, 0, 2, 0],
        [2, 3, 5, 1],
        [3, 3, 4, 1],
        [4, 7, 9, 5],
        [5, 3, 6, 1],
        [6, 7, 9, 5],
    ]
    data, graph = napari_tracks(table)
    assert graph == {2: [1], 3: [1], 4: [5], 5: [1], 6: [5]}
    assert data[data[:, 0] == 6].tolist() == [[6, 7, 7, 0], [6, 8, 8, 0], [6, 9, 9, 0]]


def test_a_parent_that_ends_at_a_division_stays_whole():
    table = tracks(("a", None, [0, 1]), ("b", "a", [2]), ("c", "a", [2, 3]))
    assert ctc_lineage(table).to_numpy().tolist() == [[1, 0, 1, 0], [2, 2, 2, 1], [3, 2, 3, 1]]


def test_frames_count_scans_and_a_gap_cuts_the_track():
    table = tracks((9, None, [1.5, 2.0, 3.0]))
    lineage = ctc_lineage(table, times=[1.0, 1.5, 2.0, 2.5, 3.0])
    assert lineage.to_numpy().tolist() == [[9, 1, 2, 0], [10, 4, 4, 9]]
    with pytest.raises(InputError, match="every scan"):
        ctc_lineage(table, times=[1.5, 2.0])


def test_napari_axes_run_from_z_to_x_and_are_at_least_two():
    row = {"time": [5], "id": [1], "x": [10]}
    assert napari_tracks(pd.DataFrame(row))[0].tolist() == [[1, 0, 0, 10]]
    assert napari_tracks(pd.DataFrame(row).assign(y=20, z=30))[0].tolist() == [[1, 0, 30, 20, 10]]


def test_no_tracks():
    with pytest.warns(TrackingWarning, match="napari fails on an empty"):
        data, graph = napari_tracks(tracks())
    assert (data.shape, graph, ctc_lineage(tracks()).shape) == ((0, 4), {}, (0, 4))


def test_a_parent_that_does_not_come_first_is_reported():
    with pytest.warns(TrackingWarning, match="without their parent.*: 2"):
        lineage = ctc_lineage(tracks((1, 0, [0, 1]), (2, 1, [0, 1]), (3, 8, [1])))
    assert lineage["P"].tolist() == [0, 0, 0]


def test_a_repeated_row_is_refused():
    with pytest.raises(InputError, match="id 1 twice at time 4"):
        ctc_lineage(tracks((1, None, [4, 4])))


@settings(max_examples=50)
@given(st.lists(st.tuples(st.integers(0, 20), st.integers(1, 5), st.integers(1, 8)), min_size=1, max_size=8))
def test_any_forest_keeps_its_points_and_ancestry_and_obeys_the_format(draws):
    specs = []
    for name, (choice, delay, length) in enumerate(draws, 1):
        parent = choice % name or None
        first = delay + (specs[parent - 1][2][0] if parent else 0)
        specs.append((name, parent, range(first, first + length)))
    table = tracks(*specs).sample(frac=1, random_state=0)
    data, graph = napari_tracks(table, times=range(60))
    lineage = ctc_lineage(table, times=range(60)).set_index("L")
    assert sorted(data[:, 2:].tolist()) == sorted(table[["y", "x"]].to_numpy().tolist())
    original = {int(row[0]): int(row[3]) + 1 for row in data}
    for label, (begin, end, parent) in lineage.iterrows():
        assert data[data[:, 0] == label, 1].tolist() == list(range(begin, end + 1))
        assert graph.get(label, [0]) == [parent]
        assert not parent or lineage.loc[parent, "E"] < begin
        _, true_parent, times = specs[original[label] - 1]
        assert original.get(parent) == (true_parent if begin == times[0] else original[label])


def test_the_cell_lineage_needs_no_cut(shared_data):
    truth = pd.read_csv(shared_data / "cells" / "truth.csv")
    spans = truth.fillna(0).groupby("id").agg(B=("time", "min"), E=("time", "max"), P=("parent", "first"))
    assert np.array_equal(ctc_lineage(truth).to_numpy(), spans.reset_index().to_numpy())


@pytest.mark.parametrize("scans", [0, 40])
def test_a_geff_graph_is_valid_and_reads_back_as_the_tracks(dividing, tmp_path, scans):
    geff = pytest.importorskip("geff")
    from geff.validate.data import ValidationConfig

    result = GaussianCPHD(dividing).run(simulate(dividing, rng=1).scans.points[:scans] or [[]])
    for _ in range(2):  # the second replaces the first
        write_geff(result, path := tmp_path / "tracks.geff")
    checks = ValidationConfig(graph=True, tracklet=bool(scans))
    graph, metadata = geff.read(path, backend="networkx", data_validation=checks)
    tracks = result.tracks()
    assert [axis.name for axis in metadata.axes] == ["t", "y", "x"]
    assert sorted((n["t"] + 1, n["x"]) for _, n in graph.nodes(data=True)) == sorted(
        zip(tracks["time"], tracks["x"], strict=True)
    )
    assert all(graph.nodes[b]["t"] == graph.nodes[a]["t"] + 1 for a, b in graph.edges)
    assert sum(degree == 2 for _, degree in graph.out_degree) == tracks["parent"].nunique() >= bool(scans)
    assert graph.number_of_edges() == len(tracks) - tracks.query("parent.isna()")["id"].nunique()
    with pytest.raises(InputError, match="holds something else"):
        write_geff(result, tmp_path)
