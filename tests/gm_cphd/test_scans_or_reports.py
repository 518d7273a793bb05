"""With no model, scans are told from reports at the targets' own times, whatever the clock."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

from cphd import Model
from cphd.files.scans import read_scans
from cphd.fitting.report_times import displacement_between_reports
from cphd.models.compiled import compile_model
from gm_cphd import GaussianCPHD, infer

pytestmark = pytest.mark.filterwarnings("ignore::cphd.TrackingWarning")

ON_A_GRID = Model(
    motion={"kind": "random_walk", "noise_std": 1, "survival_probability": 1},
    sensor={"kind": "position", "noise_std": 1, "detection_probability": 1},
)


def movers(times_of_each, rng):
    """Targets far apart, that move by about 10 from one of their detections to the next."""
    tables = []
    for who, times in enumerate(times_of_each):
        start = 1000.0 * np.array(divmod(who, 12))
        angle = rng.uniform(0, 2 * np.pi)
        velocity = 10 * np.array([np.cos(angle), np.sin(angle)]) / np.diff(times).mean()
        x, y = (start + times[:, None] * velocity + rng.normal(0, 1, (len(times), 2))).T
        tables.append(pd.DataFrame({"time": times, "x": x, "y": y, "who": who}))
    return pd.concat(tables, ignore_index=True)


def tags(count, period, rng, reports=12):
    """Each reports once a period, at a phase of its own, and is stamped in whole seconds."""
    phases = np.append([0, 1], rng.integers(0, period, count - 2))
    return movers(phases[:, None] + period * np.arange(reports), rng)


def model_and_purity(table, **options):
    """Purity is the share of the targets whose rows, and no others, make one track."""
    model = infer(table.drop(columns="who"), **options).model
    linked = GaussianCPHD(model).run(table).linked().dropna(subset="who")
    is_whole = linked.groupby("who")["track_id"].nunique(dropna=False) == 1
    is_alone = linked.groupby("track_id")["who"].nunique() == 1
    return model, min(is_whole.mean(), is_alone.mean())


@pytest.mark.parametrize(
    ("count", "period"), [(4, 5), (20, 4), (10, 30), pytest.param(700, 20, marks=pytest.mark.slow)]
)
def test_reports_that_are_stamped_in_whole_seconds(count, period, seed=0):
    model, purity = model_and_purity(tags(count, period, np.random.default_rng(seed)))
    assert model.time.step / model.sensor.report_rate == pytest.approx(period, rel=0.1)
    assert purity == 1


@pytest.mark.slow
def test_uneven_scans_in_clutter_are_scans(seed=0):
    rng = np.random.default_rng(seed)
    times = rng.uniform(0.5, 1.5, 30).cumsum()
    x, y = rng.uniform(-1000, 3000, (2, 30 * 12))
    clutter = pd.DataFrame({"time": rng.choice(times, len(x)), "x": x, "y": y})
    table = pd.concat([movers([times] * 3, rng), clutter])
    assert infer(table.drop(columns="who")).model.sensor.report_rate is None


def test_reports_in_time_slots_come_with_the_option_for_scans(seed=0):
    table = movers(np.arange(12)[:, None] % 6 + 6 * np.arange(10), np.random.default_rng(seed))
    fit = infer(table.drop(columns="who"))
    assert fit.model.sensor.report_rate
    assert "--set time.regular=true" in fit.notes[-1]


def circles(rng, count=4, period=10, spacing=60, height=10):
    time, who = np.indices((100, count)).reshape(2, -1)
    angles = 2 * np.pi * (time / period + who / count)
    table = pd.DataFrame(
        {"time": time, "x": spacing * who + 10 * np.cos(angles), "y": height * np.sin(angles)}
    )
    return table[rng.random(len(table)) < 0.85]


def lone_vehicles(rng):
    """One at a time on the same lane, with many empty frames between them."""
    entries = rng.integers(25, 45, 20).cumsum()
    ages = np.arange(10)
    return pd.DataFrame({"time": (entries[:, None] + ages).ravel(), "x": np.tile(10.0 * ages, 20), "y": 0.0})


RETURNING = {
    "circles": circles,
    "pendulums": partial(circles, period=13.3, height=0),
    "one ring": partial(circles, count=8, period=20, spacing=0),
    "lane": lone_vehicles,
    "one at rest": lambda rng: pd.DataFrame({"time": range(100), "x": 0.0, "y": 0.0}),
}


@pytest.mark.parametrize("scene", RETURNING)
def test_scans_that_show_the_same_places_again_are_not_reports(scene, seed=0):
    rng = np.random.default_rng(seed)
    table = RETURNING[scene](rng).copy()
    table[["x", "y"]] += rng.normal(0, 0.2, (len(table), 2))
    scans = read_scans(table, compile_model(ON_A_GRID))
    assert displacement_between_reports(scans, 0.0, expects_scans=True, is_stated=False) is None


@pytest.mark.slow
@pytest.mark.parametrize(
    "known",
    [
        {"sensor": {"detection_probability": 0.3}},
        {"spawn": {"kind": "division"}},
        {"time": {"regular": True}},
    ],
)
def test_what_is_stated_can_ask_for_scans(known, seed=0):
    table = tags(6, 3, np.random.default_rng(seed), reports=6)
    assert infer(table.drop(columns="who"), known=known).model.sensor.report_rate is None
