"""Switching modes together with the library's other features."""

import numpy as np
import pytest

import cphd
from gm_cphd import GaussianCPHD
from smc_cphd import ParticleCPHD

PARTICLES = 4000
BACKENDS = pytest.mark.parametrize(
    "make", [GaussianCPHD, lambda model: ParticleCPHD(model, rng=0, particles=PARTICLES)], ids=["gm", "smc"]
)
WALK = cphd.RandomWalk(noise_std=0.1)
CLASSES = cphd.Model(
    time=cphd.Time(start=0),
    motion=cphd.SwitchingMotion(
        modes={"a": WALK, "b": WALK}, transition=np.eye(2), survival_probability=0.99
    ),
    sensor=cphd.PositionSensor(noise_std=0.5, detection_probability=0.9),
    clutter=cphd.Clutter(rate=0.001, region={"x": (-100, 100), "y": (-100, 100)}),
    initial=cphd.UniformBirth(rate=2),
)


@BACKENDS
def test_a_uniform_birth_has_the_mode_that_is_detected_where_it_appears(make):
    in_east = cphd.FieldOfView(region={"x": (0, 100)}, inside=0.9, outside=0.1)
    in_west = cphd.FieldOfView(region={"x": (0, 100)}, inside=0.1, outside=0.9)
    model = CLASSES.replace(
        {"sensor.detection_probability": cphd.ByMode(values={"a": in_east, "b": in_west})}
    )
    estimates = make(model).run([[[50, 0], [-50, 0]]]).estimates.sort_values("x")
    standard_error = (0.9 * 0.1 / (PARTICLES / 2)) ** 0.5
    assert estimates["p_a"].to_numpy() == pytest.approx([0.1, 0.9], abs=5 * standard_error)
