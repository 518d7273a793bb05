"""A sensor's bias: in the filter, in the warning, and in the fit."""

import numpy as np
import pytest

import cphd
from comparisons import simulate
from gm_cphd import GaussianCPHD
from smc_cphd import ParticleCPHD


def radar(x):
    return cphd.RangeBearingSensor(
        position=[x, 0],
        angle_unit="degrees",
        noise_std={"range": 20, "bearing": 0.3},
        detection_probability=0.9,
        clutter=cphd.Clutter(rate=2, region={"range": (0, 40e3), "bearing": (-180, 180)}),
    )


STARTS = [[-4000, 8000, 60, 20], [5000, 14000, -50, 10], [2000, -9000, 10, 70]]
WORLD = cphd.Model(
    time=cphd.Time(start=0, step=4, end=200),
    motion=cphd.ConstantVelocity(noise_std=0.5, survival_probability=1),
    sensors={"west": radar(-10e3), "east": radar(10e3)},
    initial=[cphd.GaussianBirth(existence=1, mean=mean, std=[50, 50, 3, 3]) for mean in STARTS],
)
UNIFORM = {
    "initial": cphd.UniformBirth(rate=3, std=60),
    "birth": cphd.UniformBirth(rate=0.01, std=60),
    "motion.survival_probability": 0.999,
}
LEVELS = ["motion", "birth", "initial"] + [
    f"sensors.{name}.{key}"
    for name in WORLD.sensors
    for key in ("noise_std", "clutter", "detection_probability")
]


@pytest.mark.parametrize("make", [GaussianCPHD, lambda model: ParticleCPHD(model, rng=0)], ids=["gm", "smc"])
@pytest.mark.parametrize("has_uniform_birth", [False, True])
def test_a_stated_bias_undoes_a_shift_of_the_detections(make, has_uniform_birth):
    model = cphd.Model(
        time=cphd.Time(start=0, end=12),
        motion=cphd.ConstantVelocity(noise_std=0.3, survival_probability=0.99),
        sensor=cphd.PositionSensor(noise_std=1, detection_probability=0.9),
        clutter=cphd.Clutter(rate=1, region={"x": (-200, 200), "y": (-200, 200)}),
        initial=cphd.GaussianBirth(existence=1, mean=[0, 0, 2, 1], std=1),
    )
    shifted = {"sensor.bias": {"x": 64}, "clutter.region.x": (-136, 264)}
    table = simulate(model, rng=0).detections
    biased = simulate(model.replace(shifted), rng=0).detections
    np.testing.assert_allclose(biased, table.assign(x=table["x"] + 64), atol=1e-9)
    if has_uniform_birth:
        model = model.replace({"initial": cphd.UniformBirth(rate=1, std=3)})
    plain, ours = make(model).run(table), make(model.replace(shifted)).run(biased)
    assert ours.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-4)
    np.testing.assert_allclose(ours.tracks()[["x", "y"]], plain.tracks()[["x", "y"]], atol=1e-4)


@pytest.mark.parametrize(("name", "column", "size"), [("east", "bearing", 2), ("west", "range", -400)])
@pytest.mark.slow
def test_a_biased_sensor_is_named_and_fitted(name, column, size, seed=0):
    scans = simulate(WORLD.replace({f"sensors.{name}.bias": {column: size}}), rng=seed).scans
    model = WORLD.replace(UNIFORM)
    side = "high" if size > 0 else "low"
    with pytest.warns(cphd.TrackingWarning, match=rf"sensors\.{name} reads {column} about [\d.]+ {side}\. "):
        GaussianCPHD(model).run(scans).tracks()
    fit = GaussianCPHD(model).fit(scans, fixed=LEVELS)
    (row,) = fit.parameters.itertuples()
    assert (row.parameter, row.determined) == (f"sensors.{name}.bias.{column}", True)
    assert abs(row.estimate - size) < 1.25 * (row.high - row.low) < 0.15 * abs(size)  # five standard errors
    assert GaussianCPHD(fit.model).run(scans).tracks().groupby("id").size().gt(10).sum() == 3


def test_aligned_sensors_get_no_warning_and_only_the_biases_that_they_state(seed=0):
    scans = simulate(WORLD, rng=seed).scans
    model = WORLD.replace(UNIFORM | {"sensors.west.bias": {"bearing": 0}})
    GaussianCPHD(model).run(scans).tracks()
    assert GaussianCPHD(model).fit(scans, fixed=LEVELS).parameters["parameter"].tolist() == [
        "sensors.west.bias.bearing"
    ]
    with pytest.raises(cphd.InputError, match="nothing is left to fit"):
        GaussianCPHD(model).fit(scans, fixed=[*LEVELS, "sensors.west.bias", "sensors.east.bias"])


def test_of_two_cameras_only_the_difference_is_determined(seed=0):
    camera = {"kind": "position", "noise_std": 20, "detection_probability": 0.9}
    world = WORLD.replace({"sensors": {"west": camera | {"bias": 0}, "east": camera | {"bias": {"x": 40}}}})
    levels = [key for key in LEVELS if not key.endswith("clutter")]
    table = (
        GaussianCPHD(world.replace({"sensors.east.bias.x": 0}))
        .fit(simulate(world, rng=seed).scans, fixed=levels)
        .parameters
    )
    table = table.set_index("parameter").loc[["sensors.west.bias.x", "sensors.east.bias.x"]]
    assert not table["determined"].any()
    assert table["estimate"].diff().iloc[1] == pytest.approx(40, abs=5 * 20 * (2 / 120) ** 0.5)


def test_two_targets_abreast_in_different_fields_of_view_are_no_bias(seed=0):
    views = {
        f"sensors.{name}.detection_probability": cphd.FieldOfView(region={"x": bounds}, inside=0.9)
        for name, bounds in (("west", (-1e5, 0)), ("east", (0, 1e5)))
    }
    pair = [cphd.GaussianBirth(existence=1, mean=[x, 8000, 0, 50], std=0.1) for x in (-200, 200)]
    world = WORLD.replace(views | {"initial": pair, "motion.noise_std": 0.01})
    scans = simulate(world, rng=seed).scans
    assert GaussianCPHD(world).run(scans).tracks()["id"].nunique() == 2
    with pytest.raises(cphd.InputError, match="nothing is left to fit"):
        GaussianCPHD(world).fit(scans, fixed=LEVELS)
    with pytest.raises(cphd.InputError, match="cannot fix"):
        GaussianCPHD(world).fit(scans, fixed=["sensors.west.bias.baering"])
