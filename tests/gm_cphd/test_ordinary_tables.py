"""With no model, small ordinary tables never fail, and targets that are far apart get the right tracks."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

from gm_cphd import link

QUICK = 4
pytestmark = pytest.mark.filterwarnings("ignore::cphd.TrackingWarning")


class Drawn(NamedTuple):
    table: pd.DataFrame  # with the true identity in `who`, which is -1 for clutter
    is_easy: bool
    traits: dict


def ordinary_table(seed):
    """Lengths are in units of the largest step, until the whole table is scaled."""
    rng = np.random.default_rng(seed)
    traits = {
        "dimensions": int(rng.integers(1, 4)),
        "targets": int(rng.choice([1, 2, 3, 5, 8])),
        "scans": int(rng.choice([5, 8, 12, 20])),
        "motion": str(rng.choice(["still", "straight", "wandering"])),
        "noise": float(rng.choice([0, 0.02, 0.2])),
        "missed": float(rng.choice([0, 0, 0.1])),
        "clutter": float(rng.choice([0, 0, 0.5])),
        "rounding": float(rng.choice([0, 0, 0.01, 1])),
        "spacing": float(rng.choice([3, 100, 100, 1000])),
        "is_flat": bool(rng.random() < 0.15),
    }
    targets, scans, size = traits["targets"], traits["scans"], traits["dimensions"]
    starts = rng.uniform(0, targets * traits["spacing"], (targets, size))
    starts[:, 0] = traits["spacing"] * np.arange(targets)
    steps = {
        "still": np.zeros((scans, targets, size)),
        "straight": np.ones((scans, 1, 1)) * rng.uniform(-1, 1, (targets, size)),
        "wandering": rng.normal(0, 0.5, (scans, targets, size)),
    }[traits["motion"]]
    points = starts + steps.cumsum(axis=0) + rng.normal(0, traits["noise"], steps.shape)
    times, who = np.indices((scans, targets)).reshape(2, -1)
    is_seen = rng.random(len(who)) >= traits["missed"]
    false_count = rng.poisson(traits["clutter"] * scans)
    false_points = rng.uniform(-100, targets * traits["spacing"] + 100, (false_count, size))
    points = np.vstack([points.reshape(-1, size)[is_seen], false_points])
    if traits["rounding"]:
        points = np.rint(points / traits["rounding"]) * traits["rounding"]
    if traits["is_flat"] and size > 1:
        points[:, -1] = 7
    axes = rng.permutation(list("xyz"[:size]))
    table = pd.DataFrame(points * rng.choice([1e-3, 1, 1, 1e4]), columns=axes)
    table["time"] = np.append(times[is_seen], rng.integers(scans, size=false_count)) * rng.choice(
        [1, 0.04, 60]
    )
    table["who"] = np.append(who[is_seen], np.full(false_count, -1))
    return Drawn(table, traits["spacing"] >= 100 and table["time"].nunique() >= 5, traits)


@pytest.mark.parametrize(
    "seed", [pytest.param(k, marks=[pytest.mark.slow] * (k >= QUICK)) for k in range(300)]
)
def test_an_ordinary_table_is_tracked(seed):
    table, is_easy, traits = ordinary_table(seed)
    if table["time"].nunique() < 3:
        return pytest.skip("too few scans were drawn")
    linked = link(table.drop(columns="who"))
    assert len(linked) == len(table)
    if is_easy:
        is_true = table["who"] >= 0
        ids = linked["track_id"].fillna(0)[is_true]
        pairs = set(zip(table["who"][is_true], ids, strict=True))
        assert ids.min() > 0 and len(pairs) == ids.nunique() == table["who"][is_true].nunique(), traits
        assert linked["parent_track_id"].isna().all(), traits
