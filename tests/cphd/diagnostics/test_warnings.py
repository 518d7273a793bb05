"""The health check names each fault of a recording, and is quiet without one."""

import warnings

import numpy as np
import pandas as pd
import pytest

from comparisons import simulate
from cphd import Model
from gm_cphd import GaussianCPHD

MODEL = Model(
    motion={"kind": "random_walk", "noise_std": 1.5, "survival_probability": 0.995},
    sensor={"kind": "position", "noise_std": 1, "detection_probability": 0.95},
    clutter={"rate": 1, "region": {"x": [0, 600], "y": [0, 600]}},
    birth=[{"kind": "uniform", "rate": 0.05}],
    initial=[{"kind": "uniform", "rate": 15}],
)


def film(seed=0):
    return simulate(MODEL.replace({"time.end": 30}), rng=seed).detections


def said(table, model=MODEL):
    with warnings.catch_warnings(record=True, action="always") as caught:
        GaussianCPHD(model).run(table).tracks()
    return " | ".join(str(warning.message) for warning in caught)


def test_fitting_names_the_faults_of_the_table_too():
    table = film().query("time <= 8")
    with pytest.warns(UserWarning, match="3 rows repeat"):
        GaussianCPHD(MODEL).fit(pd.concat([table, table.iloc[40:43]]), fixed=["motion", "sensor"])


def dart(table):
    times = np.arange(8, 15)
    # Its lane is cleared first, or a target that it passes could take one of its detections.
    aside = table[abs(0.6 * table["x"] - 0.8 * table["y"]) > 30]
    return pd.concat([aside, pd.DataFrame({"time": times, "x": 40.0 * times, "y": 30.0 * times})])


def snow(table):
    """Fifteen times the model's clutter, in every scan."""
    flakes = pd.DataFrame(np.random.default_rng(9).uniform(0, 600, (450, 2)), columns=["x", "y"])
    return pd.concat([table, flakes.assign(time=np.repeat(np.arange(1, 31), 15))]).sort_values("time")


def flash(table):
    return pd.concat(
        [
            table,
            pd.DataFrame(np.random.default_rng(0).uniform(0, 600, (60, 2)), columns=["x", "y"]).assign(
                time=12
            ),
        ]
    )


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda t: pd.concat([t, t.iloc[40:43]]), "3 rows repeat"),
        (
            lambda t: t.query("not 10 <= time <= 13"),
            "4 scans are empty among full ones, first at time 10 to 13",
        ),
        (lambda t: t.query("time != 9"), "1 scan is empty"),
        (lambda t: t.assign(x=t["x"] * np.where(t["time"] >= 17, 0.8, 1)), "time 17 fits far worse"),
        (flash, "time 12 fits far worse"),
        (lambda t: t.assign(pos_z=t["x"] / 9), "z (column 'pos_z') varies"),
        (lambda t: t.assign(x=t["x"] / 1e4, y=50 + t["y"] / 1e4), "degrees and the model is in metres"),
        (dart, "straight trail over 7 scans, up to time 14"),
        (snow, "are on no track"),
        # Either the tracks are called doubtful or the rows on no track are counted. Both give this cure.
        (lambda t: t.assign(x=np.random.default_rng(0).permutation(t["x"])), "noise levels"),
        (
            lambda t: pd.concat([t.assign(Metadata_Well="A"), film(1).assign(Metadata_Well="B")]).sort_values(
                "time"
            ),
            "'Metadata_Well' seems to part 2",
        ),
        (
            lambda t: pd.concat([t.assign(k=1), film(1).assign(k=2)]),
            "'k' seems to part 2 separate recordings, which share",
        ),
        (
            lambda t: pd.concat([t.assign(k=1), film(1).assign(k=2, time=lambda u: u["time"] + 30)]),
            "which follow each other",
        ),
    ],
)
def test_a_fault_is_named(spoil, message):
    assert message in said(spoil(film()))


@pytest.mark.parametrize("seed", range(5))
def test_a_sound_film_with_other_columns_gets_no_warning(seed):
    table, rng = film(seed), np.random.default_rng(seed)
    table = table.assign(
        z=0.0,
        phase=np.where(table["time"] < 15, "before", "after"),
        kind=rng.choice(["a", "b"], len(table)),
        label=table.groupby("time").cumcount(),
        file=table["time"].map("t{}.tif".format),
    )
    assert said(table) == said(table.sort_values(["label", "time"])) == ""


@pytest.mark.parametrize("name", ["paper", "turning", "bearings", "blind-zone", "deployment"])
def test_the_built_in_scenarios_get_no_warning(name):
    scene = simulate(name, rng=0)
    assert said(scene.detections, scene.model) == ""


@pytest.mark.parametrize("case", ["cells", "paper", "pedestrians", "toolbox_linear"])
def test_recorded_cases_get_no_warning(shared_data, case):
    assert (
        said(shared_data / case / "detections.csv", Model.from_toml(shared_data / case / "model.toml")) == ""
    )
