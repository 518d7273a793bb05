"""Targets that spawn on the attractor of Lorenz-63, given as a differential equation: both backends."""

import numpy as np

import cphd
from comparisons import compare


def lorenz(states):
    x, y, z = states.T
    return np.column_stack([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z])


motion = cphd.OdeMotion(derivative=lorenz, columns=["x", "y", "z"], diffusion_std=1, survival_probability=1)
sensor = cphd.PositionSensor(columns=["x", "z"], noise_std=1, detection_probability=0.9)
clutter = cphd.Clutter(rate=3, region={"x": [-25, 25], "z": [0, 50]})
spawn = cphd.BernoulliSpawn(probability=0.03, components=[{"transition": "motion", "std": 2}])
start = cphd.GaussianBirth(existence=1, mean=[-6, -6, 24], std=1)
clock = cphd.Time(step=0.1, end=3)
model = cphd.Model(time=clock, motion=motion, sensor=sensor, clutter=clutter, spawn=spawn, initial=start)
print(compare(model, backends=["gm", "smc"], runs=3, cutoff=10, jobs=1))
