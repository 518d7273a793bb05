"""A position sensor with Cauchy noise, named by outliers.toml."""

import numpy as np

SCALE = 3.0


def position(states):
    return states[:, :2]


def draw(states, time, rng):
    return position(states) + SCALE * rng.standard_cauchy((len(states), 2))


def log_likelihood(detections, states):
    errors = (detections - position(states)) / SCALE
    return -np.log(np.pi * SCALE * (1 + errors**2)).sum(axis=1)
