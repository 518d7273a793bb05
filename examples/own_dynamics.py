"""A falling body that sheds fragments, under gravity and quadratic drag: both backends on new dynamics."""

import numpy as np

import cphd
from comparisons import compare


def fall(states, dt):  # one row of x, y, vx, vy for each target
    velocity = states[:, 2:]
    acceleration = [0, -9.81] - 0.002 * np.linalg.norm(velocity, axis=1, keepdims=True) * velocity
    return states + dt * np.hstack([velocity + dt / 2 * acceleration, acceleration])


state = ["x", "y", "vx", "vy"]
model = cphd.Model(
    time=cphd.Time(step=0.5, end=20),
    motion=cphd.FunctionMotion(function=fall, columns=state, noise_std=1, survival_probability=0.999),
    sensor=cphd.PositionSensor(noise_std=5, detection_probability=0.9),
    clutter=cphd.Clutter(rate=10, region={"x": [0, 2000], "y": [0, 2000]}),
    spawn=cphd.BernoulliSpawn(probability=0.04, components=[{"transition": "motion", "std": [2, 2, 20, 20]}]),
    initial=cphd.GaussianBirth(existence=1, mean=[100, 1800, 200, 0], std=10),
)
print(compare(model, backends=["gm", "smc"], runs=10, jobs=1))
