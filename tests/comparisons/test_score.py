import numpy as np
import pandas as pd
import pytest

from comparisons.metrics import score
from cphd.errors import InputError, TrackingWarning


def dots(times, x=0.0):
    return pd.DataFrame({"time": times, "x": x, "y": 0.0})


def tracks(*specs):
    """Each spec is (id, parent, times, x)."""
    return pd.concat([dots(list(t), x).assign(id=i, parent=p) for i, p, t, x in specs], ignore_index=True)


def notes(result):
    return " ".join(result.attrs["notes"])


def test_scans_empty_on_either_or_both_sides_count():
    result = score(dots([0, 1, 2, 7], x=3.0), dots([0, 1, 2, 3]), cutoff=10)
    assert result["scans"] == 8
    assert result["ospa_position"] == pytest.approx((3 * 3 + 10 + 10) / 8)
    assert result["gospa_missed"] == result["gospa_false"] == pytest.approx(50 / 8)
    assert (result["count_error"], result["count_error_absolute"]) == (0, 2 / 8)
    assert "empty in both tables, which score 0: 3" in notes(result)


def test_a_file_with_no_estimates_scores_the_cutoff(tmp_path):
    (tmp_path / "none.csv").write_text("time,id,x,y,weight\n")
    result = score(tmp_path / "none.csv", tracks((1, None, range(3), 0)), cutoff=7)
    assert (result["ospa_position"], result["link_f1"], result["count_error"]) == (7, 0, -1)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (np.cumsum(np.full(300, 0.1)), np.arange(1, 301) / 10),
        (np.round(np.arange(300) / 30, 3), np.arange(300) / 30),
        (np.arange(300) + np.random.default_rng(0).uniform(-0.2, 0.2, 300), np.arange(300)),
        (1.7e9 + np.arange(300) * 0.04 + 0.001, 1.7e9 + np.arange(300) * 0.04),
        (np.arange(300) * 60 + np.random.default_rng(1).integers(-2, 3, 300), np.arange(300) * 60),
    ],
    ids=["summed", "rounded", "jittered", "epoch", "whole seconds"],
)
def test_nearly_equal_times_are_one_scan(ours, theirs):
    kept = np.r_[0:100, 110:300]
    result = score(dots(ours[kept], x=1.0), dots(theirs[kept]))
    assert result["scans"] == 300
    assert result["ospa_position"] == pytest.approx(290 / 300)


def test_irregular_times_invent_no_scans():
    times = np.cumsum(np.random.default_rng(2).uniform(0.05, 3, 50))
    result = score(dots(times.round(4), x=2.0), dots(times))
    assert (result["scans"], result["ospa_position"]) == (50, pytest.approx(2))
    assert "own times" in notes(result)


def test_a_few_whole_times_are_not_mistaken_for_jitter():
    assert score(dots([0, 100]), dots([1, 100]), cutoff=1)["count_error_absolute"] > 0


def test_a_given_step_gathers_rows_that_jitter_one_by_one():
    result = score(dots([0.01, -0.02, 2.03, 1.99], x=[0, 50, 0, 50]), dots([0, 0, 2, 2], [0, 50] * 2), step=1)
    assert (result["scans"], result["ospa_position"]) == (3, 0)
    with pytest.raises(InputError, match="grid of step 1"):
        score(dots([0, 1.4, 2.7]), dots([0]), step=1)


def test_tables_that_hold_several_wells_warn():
    wells = pd.concat([dots([0, 1]).assign(well=name) for name in ("A1", "A2")])
    with pytest.warns(TrackingWarning, match="'well' seems to part separate recordings"):
        score(wells, wells)
    with pytest.raises(InputError, match=r"repeats the time and id.*'well' parts separate recordings"):
        score(wells.assign(id=1), wells.assign(id=1))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("other", [{"well": "A1"}, {"sample": [0, 0, 1, 1]}, {"pos_error": [0.1, 0.2] * 2}])
def test_a_column_that_parts_no_scan_is_no_cause_for_a_warning(other):
    table = dots([0, 0, 1, 1], x=[0, 50] * 2).assign(**other)
    assert score(table, table)["ospa_position"] == 0


def test_tables_on_different_clocks_warn():
    with pytest.warns(TrackingWarning, match="share no time"):
        score(dots(np.arange(10) + 1000), dots(np.arange(10)))


def test_only_shared_position_columns_are_measured():
    ours, theirs = dots([0], x=3.0).assign(z=50.0, vx=9.0), dots([0]).assign(vx=5.0)
    assert score(ours, theirs)["ospa_position"] == pytest.approx(3)
    assert score(ours, theirs, position=["vx"])["ospa_position"] == pytest.approx(4)
    with pytest.raises(InputError, match="position columns z"):
        score(ours, theirs, position=["z"])


def test_a_repeated_time_and_id_is_refused():
    with pytest.raises(InputError, match=r"id"):
        score(tracks((4, None, [0, 1, 1], 0)), dots([0, 1]))


def test_links_and_switches_of_a_broken_track():
    truth = tracks((1, None, range(10), 0))
    ours = tracks((7, None, range(4), 10), (8, None, range(4, 10), 1), (9, None, range(3), 500))
    result = score(ours, truth)
    assert (result["link_precision"], result["link_recall"]) == (8 / 10, 8 / 9)
    assert (result["link_f1"], result["identity_switches"]) == (16 / 19, 1)
    assert "spawn_f1" not in result


def test_a_gap_is_no_link_and_no_switch():
    result = score(tracks((5, None, [0, 1, 3, 4], 0)), tracks((1, None, range(5), 0)))
    assert (result["link_precision"], result["link_recall"], result["identity_switches"]) == (1, 0.5, 0)


def test_swapped_ids_are_two_switches_but_a_near_pass_is_none():
    truth = tracks((1, None, range(4), 0), (2, None, range(4), 100))
    swapped = score(
        tracks((1, None, range(4), [0, 0, 100, 100]), (2, None, range(4), [100, 100, 0, 0])), truth
    )
    assert (swapped["identity_switches"], swapped["link_f1"]) == (2, pytest.approx(4 / 6))
    truth = tracks((1, None, range(3), 0), (2, None, range(3), [100, 4, 100]))
    passing = tracks((1, None, range(3), [0, 3, 0]), (2, None, range(3), [100, 1, 100]))
    assert score(passing, truth)["identity_switches"] == 0


@pytest.mark.parametrize(("first", "x", "f1"), [(5, 0, 1), (7, 25, 1), (8, 0, 0), (3, 0, 1), (5, 26, 0)])
def test_spawns_match_within_25_units_and_2_scans(first, x, f1):
    truth = tracks((1, None, range(5), 0), (2, 1, range(5, 10), -40), (3, 1, range(5, 10), 40))
    ours = tracks((1, None, range(10), 0), (2, 1, range(first, 10), x))
    assert score(ours, truth, spawn_radius=25)["spawn_f1"] == f1


def test_spawns_match_one_to_one_and_parent_zero_is_none():
    truth = tracks((1, None, range(9), 0), (2, 1, range(5, 9), 0))
    result = score(tracks((1, 0, range(9), 0), (2, 1, range(4, 9), 0), (3, 1, range(6, 9), 0)), truth)
    assert (result["spawn_precision"], result["spawn_recall"]) == (0.5, 1)


def test_raw_pedestrian_detections_score_the_published_figure(shared_data):
    folder = shared_data / "pedestrians"
    result = score(folder / "detections.csv", folder / "truth.csv", cutoff=40)
    assert result["ospa_position"] == pytest.approx(22.1, abs=0.05)


def test_the_cell_lineage_is_perfect_against_itself_renumbered(shared_data):
    truth = pd.read_csv(shared_data / "cells" / "truth.csv")
    renumbered = truth.assign(id=truth["id"] + 5000, parent=truth["parent"] + 5000)
    result = score(renumbered.sample(frac=1, random_state=0), truth, cutoff=20)
    assert result[["ospa_position", "link_f1", "spawn_f1", "scans"]].tolist() == [0, 1, 1, 260]


MOTHER = (1, None, range(3), 0)
DIVIDED = tracks(MOTHER, (2, 1, range(3, 6), -40), (3, 1, range(3, 6), 40))


@pytest.mark.parametrize(
    ("ours", "edge", "division"),
    [
        (
            [(1, None, range(6), [0, 0, 0, 40, 40, 40]), (2, 1, range(3, 6), -40)],
            1,
            1,
        ),  # the mother keeps her id
        (
            [MOTHER, (2, 1, range(3, 6), -40), (3, None, range(3, 6), 40)],
            14 / 15,
            0,
        ),  # a daughter is an orphan
        ([MOTHER, (2, 1, range(3, 6), -40), (3, 1, range(4, 6), 40)], 12 / 15, 0),  # one appears late
        (
            [MOTHER, *((k, 1, range(3, 6), x) for k, x in ((2, -40), (3, 40), (4, 200)))],
            16 / 19,
            0,
        ),  # a third
    ],
)
def test_edges_and_divisions_are_counted_exactly(ours, edge, division):
    scores = score(tracks(*ours), DIVIDED)
    assert (scores["edge_f1"], scores["division_f1"]) == pytest.approx((edge, division))


@pytest.mark.parametrize("unit", [1e-5, 1.0])
@pytest.mark.parametrize(("error", "f1"), [(15, 1), (35, 0)])
def test_default_radii_follow_the_scale_of_the_truth(unit, error, f1):
    ours, truth = (DIVIDED.assign(x=unit * (DIVIDED["x"] + shift)) for shift in (error, 0))
    assert score(ours, truth)["edge_f1"] == f1


@pytest.mark.parametrize("separator", ["\t", ", ", "; "])
def test_a_first_row_may_end_in_an_empty_cell_under_a_heading_of_two_words(separator, write):
    path = write("time,x,y,cell label\n0,10.5,20.5,\n1,11.5,21.5,mitotic\n".replace(",", separator))
    truth = pd.DataFrame({"time": [0, 1], "x": [10.5, 11.5], "y": [20.5, 21.5]})
    assert score(path, truth)["ospa_position"] == 0
