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


@BACKENDS
@pytest.mark.parametrize("key", ["initial", "birth"])
def test_uniform_births_keep_the_velocity_of_their_mode(make, key):
    straight = cphd.ConstantVelocity(noise_std=0.1)
    lanes = [
        cphd.UniformBirth(rate=0.5, mean={"vx": speed}, std=0.3, modes={name: 1})
        for name, speed in (("a", 5), ("b", -5))
    ]
    model = CLASSES.replace({"motion.modes": {"a": straight, "b": straight}, "initial": []} | {key: lanes})
    result = make(model).run([[[5 * time, 50], [-5 * time, -50]] for time in range(3)])
    for table in (result.estimates.query("time > 1"), result.tracks()):
        assert len(table) >= 4
        assert table["p_a"].to_numpy() == pytest.approx((table["y"] > 0).astype(float), abs=1e-3)


def test_particle_tracks_start_from_uniform_births_in_their_own_modes():
    def in_east(states):
        return np.where(states[:, 0] > 0, 0.9, 0.0)

    def in_west(states):
        return 0.9 - in_east(states)

    by_place = cphd.ByMode(values={"a": in_east, "b": in_west})
    model = CLASSES.replace({"sensor.detection_probability": by_place})
    tracks = ParticleCPHD(model, rng=0, particles=PARTICLES).run([[[50, 0], [-50, 0]]] * 3).tracks()
    assert len(tracks) == 6
    assert tracks["p_a"].to_numpy() == pytest.approx((tracks["x"] > 0).astype(float), abs=1e-6)


def test_a_scene_is_closed_if_survival_is_certain_in_every_mode():
    model = CLASSES.replace({"motion.survival_probability": cphd.ByMode(values={"a": 1, "b": 1})})
    seen = [[[50, 0]]] * 5
    tracks = GaussianCPHD(model).run(seen + [np.empty((0, 2))] * 20 + seen).tracks()
    assert tracks["id"].tolist() == [1] * 30
