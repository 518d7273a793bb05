import numpy as np
import pandas as pd
import pytest

from cphd.errors import InputError
from cphd.files.states import read_states

pytestmark = pytest.mark.filterwarnings("error")

CLEAN = "time,id,parent,x,y\n1,4,,1.5,2\n2,7,4,3,4.25\n"
EXPECTED = {"time": [1, 2], "id": [4, 7], "parent": [None, 4], "x": [1.5, 3], "y": [2, 4.25]}


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        "Truth\n\n;Frame;Track ID;Parent_ID;X;Y;note\n0;1;4,0;NA;1,5;2;ok\n1;2;7,0;4,0;3;4,25;\n".encode(
            "utf-16"
        ),
        "y x parent id t\n2 1.5 - 4 1\n4.25 3 4 7 2\n",
    ],
)
def test_truth_in_any_form(content, write):
    assert read_states(write(content)).to_dict("list") == EXPECTED


def test_one_mapping_serves_tables_with_and_without_the_users_names(write):
    for text in (CLEAN, CLEAN.replace("id", "cell").replace("x", "east")):
        assert read_states(write(text), columns={"id": "cell", "x": "east"}).to_dict("list") == EXPECTED


def test_ids_that_are_not_whole_numbers_stay_text(write):
    table = read_states(write("time,id,parent,x\n1,1,,0\n2,1.1,1,0\n2,1.10,1,0\n"))
    assert (table["id"].tolist(), table["parent"].tolist()[1:]) == (["1", "1.1", "1.10"], ["1", "1"])


def test_a_models_own_columns_are_found_in_any_case(write):
    table = read_states(write("time,THETA,omega\n2024-03-14T10:00:00Z,1,2\n"), names=["Theta"])
    assert table.to_dict("list") == {"time": [1710410400], "Theta": [1], "omega": [2]}


def test_a_header_alone_is_a_table_with_no_rows(write):
    table = read_states(write("time,id,x,y,weight\n"))
    assert (list(table), len(table)) == (["time", "id", "x", "y", "weight"], 0)


def test_mot_challenge_truth_leaves_out_boxes_that_are_not_to_be_scored(write):
    table = read_states(write("1,5,10,20,4,8,1,1,0.9\n1,6,0,0,2,2,0,7,1\n", "gt.txt"))
    assert table.to_dict("list") == {"time": [1], "id": [5], "x": [12], "y": [24]}


def test_arrays():
    expected = {"time": [1, 3], "x": [5, 7], "y": [6, 8]}
    assert read_states(np.array([[1, 5, 6], [3, 7, 8]])).to_dict("list") == expected
    assert read_states([np.array([[5, 6]]), [], np.array([[7, 8]])]).to_dict("list") == expected
    wide = np.array([[1, 9, 5, 6], [3, 9, 7, 8]])
    assert read_states(wide, columns={"time": 1, "id": 2, "x": 3, "y": 4})["id"].tolist() == [9, 9]
    with pytest.raises(InputError, match="4 columns and no header"):
        read_states(wide)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("1,4,,9,9", "row 4: id is '4', which repeats the time and id of row 2"),
        ("3,4,,,9", "row 4: x is empty"),
        ("3,4,,9,inf", "row 4: y is 'inf'"),
        ("3,4,,9,far", "row 4: y is 'far'"),
    ],
)
def test_wrong_rows_are_refused(row, message, write):
    with pytest.raises(InputError, match=rf"points\.csv, {message}"):
        read_states(write(CLEAN + row))


def test_the_source_frame_is_left_as_it_was():
    frame = pd.DataFrame({"T": ["1", "2"], "X": [1, 2]}, index=[5, 5])
    before = frame.copy()
    assert read_states(frame).to_dict("list") == {"time": [1, 2], "x": [1, 2]}
    pd.testing.assert_frame_equal(frame, before)
