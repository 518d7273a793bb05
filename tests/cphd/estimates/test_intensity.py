import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal

from cphd import InputError, Model
from cphd.pictures import intensity_figure
from gm_cphd import GaussianCPHD

SCANS = [[[100.0 + 5 * t, 500], [800, 100 + 3 * t]] for t in range(1, 7)]
COVARIANCE = [[4.0, 3.0], [3.0, 9.0]]


def unwatched(*initial):
    return Model(
        motion={"kind": "random_walk", "noise_std": 0, "survival_probability": 1},
        sensor={"kind": "position", "noise_std": 1, "detection_probability": 0},
        clutter={"rate": 1, "region": {"x": [0, 100], "y": [0, 100]}},
        initial=initial,
        smc={"particles": 40_000},
    )


@pytest.mark.parametrize("region", [{"x": (0, 3), "y": (-1, 4)}, {"y": (1, np.inf)}])
def test_the_expected_number_in_a_region_is_the_integral(backend, region):
    tracker = backend(unwatched({"kind": "gaussian", "rate": 3, "mean": [1, 2], "covariance": COVARIANCE}))
    tracker.step(1, [])
    low, high = np.transpose([region.get(name, (-np.inf, np.inf)) for name in "xy"])
    exact = 3 * multivariate_normal([1, 2], COVARIANCE, seed=0).cdf(high, lower_limit=low)
    error = 3 * 0.5 / 40_000**0.5 if tracker.intensity().covariances is None else 5e-4
    assert tracker.intensity().expected(region) == pytest.approx(exact, abs=4 * error)


def test_uniform_births_that_were_never_seen_count_too(backend):
    tracker = backend(unwatched({"kind": "uniform", "rate": 8}))
    tracker.step(1, [])
    intensity = tracker.intensity()
    assert (len(intensity.table), intensity.undetected, intensity.expected()) == pytest.approx((0, 8, 8))
    assert intensity.expected({"x": (0, 50), "y": (75, 500)}) == pytest.approx(1, abs=0.01)
    assert intensity_figure(intensity).axes


def test_a_run_gives_the_intensity_that_steps_do(backend, plane):
    tracker = backend(plane)
    result = tracker.run(SCANS)
    for time, points in enumerate(SCANS, 1):
        scan, online = tracker.step(time, points), tracker.intensity()
        assert online.expected() == pytest.approx(scan.updated.mean)
        pd.testing.assert_frame_equal(online.table, result.intensity(time).table)
    assert online.table.columns[:5].tolist() == ["weight", "x", "y", "vx", "vy"]
    assert result.intensity().time == 6


def test_a_scan_is_found_by_its_date(plane):
    dates = pd.date_range("2024-05-01", periods=3, freq="s")
    result = GaussianCPHD(plane.replace({"time.start": None})).run(
        pd.DataFrame({"time": dates, "x": 105.0, "y": 500.0})
    )
    assert {result.intensity(t).time for t in (dates[1], "2024-05-01T00:00:01")} == {dates[1].timestamp()}


def test_mistakes_are_named(plane):
    tracker = GaussianCPHD(plane)
    result = tracker.run(SCANS)
    for call, message in [
        (tracker.intensity, "before the first step"),
        (lambda: result.intensity(2.5), "no scan at time 2.5"),
        (lambda: result.intensity().expected({"east": (0, 1)}), "no column 'east'"),
        (lambda: result.intensity().expected({"x": 3}), "two numbers"),
        (lambda: result.intensity().expected({"x": (1, np.nan)}), "above the lower"),
        (lambda: intensity_figure(result.intensity(), ["x", "y", "vx"]), "one or two"),
    ]:
        with pytest.raises(InputError, match=message):
            call()


@pytest.mark.parametrize(("columns", "panels"), [(None, 1), ("x", 1), (["vx", "vy"], 2)])
def test_the_picture_shows_the_scans_detections(backend, plane, columns, panels):
    figure = intensity_figure(backend(plane).run(SCANS).intensity(3), columns)
    figure.canvas.draw()
    np.testing.assert_allclose(figure.axes[panels - 1].lines[0].get_xdata(), [115, 800])
