import itertools

import numpy as np
import pandas as pd
import pytest
from matplotlib.collections import LineCollection
from matplotlib.dates import date2num

from cphd import Model
from cphd.pictures import count_figure, family_figure, tracks_figure
from gm_cphd import GaussianCPHD


def model(dimensions=2, **sensor):
    start = {"kind": "gaussian", "existence": 1, "mean": [30, 40, 50][:dimensions], "std": 1}
    return Model.from_dict(
        {
            "motion": {
                "kind": "random_walk",
                "dimensions": dimensions,
                "noise_std": 1,
                "survival_probability": 1,
            },
            "sensor": {"kind": "position", "noise_std": 0.01, "detection_probability": 0.99} | sensor,
            "initial": [start],
        }
    )


def still(point, **options):
    return GaussianCPHD(model(**options)).run([[point]] * 8)


def drawn(figure):
    figure.canvas.draw()
    return figure.axes


def lines(axes):
    return [s for c in axes.collections if isinstance(c, LineCollection) for s in c.get_segments()]


def dots(axes):
    return next(line.get_xydata() for line in axes.lines if line.get_label() == "detection")


def with_tracks(monkeypatch, specs, scans):
    """A result whose tracks are (id, parent, first time, last time)."""
    result = GaussianCPHD(model()).run([[[30, 40]]] * scans)
    rows = [(t - 1, name, parent or 0) for name, parent, a, b in specs for t in range(a, b + 1)]
    times, ids, parents = np.array(rows).T
    tracks = result._tracks._make(field[np.zeros(len(rows), int)] for field in result._tracks)
    monkeypatch.setattr(result, "_tracks", tracks._replace(scans=times, ids=ids, parents=parents))
    return result


@pytest.mark.parametrize(
    ("point", "options", "panels"),
    [
        ([30], {"dimensions": 1}, {("time", "x"): (8, 30)}),
        ([30, 40], {}, {("x", "y"): (30, 40)}),
        ([30, 40, 50], {"dimensions": 3}, {("x", "y"): (30, 40), ("x", "z"): (30, 50), ("y", "z"): (40, 50)}),
        ([50, np.arctan2(30, 40)], {"kind": "range_bearing"}, {("x", "y"): (30, 40)}),
        ([np.arctan2(30, 40)], {"kind": "bearing"}, {("x", "y"): None, ("time", "bearing"): (8, 0.6435)}),
    ],
)
def test_detections_and_tracks_are_drawn_in_the_same_place(point, options, panels):
    figure = drawn(tracks_figure(still(point, **options)))
    assert [(axes.get_xlabel(), axes.get_ylabel()) for axes in figure] == list(panels)
    for axes, place in zip(figure, panels.values(), strict=True):
        if place:
            assert dots(axes)[-1] == pytest.approx(place, rel=1e-3)
            assert lines(axes)[0][-1] == pytest.approx(place, rel=1e-2)


def test_a_wild_detection_does_not_set_the_view():
    cluttered = model().replace({"clutter": {"rate": 1, "region": {"x": [0, 99], "y": [0, 99]}}})
    scans = [[[30 + k / 9, 40 + k / 9]] for k in range(40)] + [[[1e7, 1e7]]]
    (axes,) = drawn(tracks_figure(GaussianCPHD(cluttered).run(scans)))
    assert 20 < axes.get_xlim()[0] < 30 < 34 < axes.get_xlim()[1] < 50


def test_the_band_is_the_central_95_percent_of_the_count():
    unseen = model(detection_probability=0.5).replace({"initial.0.existence": None, "initial.0.rate": 8})
    (axes,) = drawn(count_figure(GaussianCPHD(unseen).run([[]])))
    heights = axes.collections[0].get_paths()[0].vertices[:, 1]
    assert (heights.min(), heights.max()) == (1, 8)  # of Poisson(4), whose cdf is 0.018 at 0 and 0.979 at 8


def test_dates_are_on_a_date_axis():
    times = pd.date_range("2024-03-14 10:00", periods=8, freq="s")
    result = GaussianCPHD(model()).run(pd.DataFrame({"time": times.astype(str), "x": 30, "y": 40}))
    (axes,) = drawn(count_figure(result))
    assert axes.lines[0].get_xdata() == pytest.approx(date2num(times), abs=1e-9)
    assert "2024-Mar-14" in axes.xaxis.get_offset_text().get_text()


@pytest.mark.parametrize("draw", [tracks_figure, family_figure])
def test_a_run_with_no_tracks_says_so(draw):
    figure = draw(GaussianCPHD(model().replace({"initial": []})).run([[], []]))
    assert not lines(drawn(figure)[0])
    assert "no tracks" in figure.texts[0].get_text().lower()


def test_no_lines_of_the_family_tree_cross(monkeypatch):
    specs = [(1, None, 1, 9), (2, 1, 3, 5), (3, 1, 7, 9), (4, 2, 6, 9), (5, 2, 6, 8), (6, None, 2, 4)]
    (axes,) = drawn(family_figure(with_tracks(monkeypatch, specs, 9)))
    lives = [line for line in lines(axes) if line[0, 1] == line[1, 1]]
    drops = [line for line in lines(axes) if line[0, 1] != line[1, 1]]
    assert [line[:, 0].tolist() for line in lives] == [[1, 9], [2, 5], [6, 9], [5, 9], [5, 8], [2, 4]]
    assert len({line[0, 1] for line in lives}) == 6
    for life, drop in itertools.product(lives, drops):
        assert not (life[0, 0] < drop[0, 0] < life[1, 0] and min(drop[:, 1]) < life[0, 1] < max(drop[:, 1]))


def test_six_hundred_tracks_are_spread_over_panels_with_room_for_each(monkeypatch):
    specs = [(k, None if k % 6 == 1 else k - 1, 1 + (k - 1) % 6, 8) for k in range(1, 601)]
    figure = family_figure(with_tracks(monkeypatch, [*specs, (601, None, 1, 8)], 8))
    panels = drawn(figure)
    assert sum(line[0, 1] == line[1, 1] for axes in panels for line in lines(axes)) == 600
    assert min(axes.bbox.height / np.ptp(axes.get_ylim()) for axes in panels) > 4  # pixels for a lane
    assert "601 tracks, 500 spawned; showing the 600" in figure.texts[0].get_text()
