"""With no model, scans are told from reports at the targets' own times, whatever the clock."""

import numpy as np
import pandas as pd
import pytest

from gm_cphd import GaussianCPHD, infer

pytestmark = pytest.mark.filterwarnings("ignore::cphd.TrackingWarning")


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


@pytest.mark.slow
@pytest.mark.parametrize("missed", [0.0, 0.1])
def test_targets_that_circle_back_to_the_same_places_are_scanned(missed, seed=0):
    time, who = np.indices((80, 4)).reshape(2, -1)
    angles = 2 * np.pi * time / 20 + who
    table = pd.DataFrame({"time": time, "x": 60 * who + 10 * np.cos(angles), "y": 10 * np.sin(angles)})
    is_seen = np.random.default_rng(seed).random(len(table)) >= missed
    assert infer(table[is_seen]).model.sensor.report_rate is None


@pytest.mark.slow
@pytest.mark.parametrize(
    "known", [{"sensor": {"detection_probability": 0.3}}, {"spawn": {"kind": "division"}}]
)
def test_what_is_stated_can_ask_for_scans(known, seed=0):
    table = tags(6, 3, np.random.default_rng(seed), reports=6)
    assert infer(table.drop(columns="who"), known=known).model.sensor.report_rate is None
