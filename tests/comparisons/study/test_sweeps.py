import numpy as np
import pytest

from comparisons import compare
from comparisons.study.sweeps import read_axes
from cphd import InputError


def scores(model, **options):
    return compare(model, backends="gm", runs=2, jobs=1, **options).summary["log_likelihood"].tolist()


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("clutter.rate=10, 0.5,1e-3", (10, 0.5, 0.001)),
        ("clutter.rate=.5,2", (0.5, 2)),
        ("gm.form=extended,unscented", ("extended", "unscented")),
        ("gm.max_components=none,50", (None, 50)),
        ("sensor.noise_std=[5,5],[10,20]", ([5, 5], [10, 20])),
    ],
)
def test_values_are_read_as_in_a_model_file(text, values):
    assert read_axes(text, ["gm"], ["gm"])[0].values == values


def test_a_backends_setting_multiplies_only_its_rows(small_model):
    sweep = {"gm.form": ["extended", "unscented"], "smc.particles": np.array([100, 200, 400])}
    study = compare(small_model, sweep=sweep, runs=2, jobs=1)
    summary = study.summary
    assert summary["backend"].tolist() == ["gm"] * 2 + ["smc"] * 3
    assert summary["smc.particles"].dropna().tolist() == [100, 200, 400]
    assert summary["gm.form"].dropna().tolist() == ["extended", "unscented"]
    assert summary["log_likelihood"][2:].nunique() == 3
    assert len(study.differences) == 10


def test_a_key_changes_the_world_the_filter_or_both(small_model):
    changed = small_model.replace({"clutter.rate": 20})
    (base,) = scores(small_model)
    expected = {
        "clutter.rate": scores(changed),
        "filter.clutter.rate": scores(small_model, models=[changed]),
        "world.clutter.rate": scores(changed, models=[small_model]),
    }
    assert len({base, *(value for (value,) in expected.values())}) == 4
    for key, value in expected.items():
        assert scores(small_model, sweep={key: [3, 20]}) == [base, *value]


def test_filters_are_paired_and_recommended_within_each_world(small_model):
    sweep = ["world.sensor.noise_std=2,20", "filter.sensor.noise_std=2,20"]
    study = compare(small_model, backends="gm", sweep=sweep, runs=8, jobs=1)
    assert study.differences["world"].tolist() == ["world.sensor.noise_std=2", "world.sensor.noise_std=20"]
    matched = ["gm bernoulli (sensor.noise_std=2)", "gm bernoulli (sensor.noise_std=20)"]
    assert study.recommend()["most_accurate"].tolist() == matched


def test_worlds_may_differ_in_length(small_model):
    per_scan = compare(small_model, backends="gm", sweep="time.end=3,5", runs=2, jobs=1).per_scan
    assert per_scan["time"].tolist() == [1, 2, 3, 1, 2, 3, 4, 5]


@pytest.mark.parametrize(
    ("sweep", "message"),
    [
        ("clutter.rate", "KEY=VALUE"),
        ("clutter.rat=1,2", "rate"),
        ("clutter.rate=-1", "clutter.rate=-1 does not fit"),
        ("clutter.rate=1,1", "repeats"),
        ("sensor.noise_std=[1,2", "as in the model file"),
        ("smc.particles=10", "add smc"),
        ("world.gm.prune=0", "setting of the filter"),
        ("filter.time.step=2", "one clock"),
        ("spawn.rate=1,2", "--models"),
        (["clutter.rate=1", "filter.clutter.rate=2"], "same thing"),
        ({"clutter.rate": 5}, "list of values"),
        ({"clutter.rate": []}, "no values"),
        ({"clutter.rate": range(100)}, "limit"),
    ],
)
def test_a_wrong_sweep_is_refused(sweep, message):
    with pytest.raises(InputError, match=message):
        compare("paper", backends="gm", sweep=sweep)


@pytest.mark.parametrize(
    "sweep",
    [
        dict.fromkeys(["clutter.rate", "sensor.noise_std", "motion.noise_std", "gm.merge"], range(1, 101)),
        {"clutter.rate": range(10**12)},
    ],
)
def test_a_vast_sweep_is_refused_before_it_is_laid_out(small_model, sweep):
    with pytest.raises(InputError, match="the limit is 200"):
        compare(small_model, sweep=sweep)
