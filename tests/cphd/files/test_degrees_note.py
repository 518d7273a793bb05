"""The note that degrees are taken as a plane."""

import logging

import pandas as pd
import pytest

from cphd.files.scans import read_scans


@pytest.mark.parametrize(("metres", "is_noted"), [({}, True), ({"x": 3.0, "y": 4.0}, False)])
def test_it_is_given_only_if_degrees_stand_in_for_x_and_y(plane, caplog, metres, is_noted):
    table = pd.DataFrame({"time": [1, 2], "lat": 2.0, "lon": 1.0, **metres})
    with caplog.at_level(logging.INFO, "cphd.files"):
        scans = read_scans(table, plane)
    assert scans.points[0].tolist() == [[1, 2] if is_noted else [3, 4]]
    assert ("taken as a plane" in caplog.text) == is_noted
