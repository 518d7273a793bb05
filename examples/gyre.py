"""The flow named by gyre.toml."""

import numpy as np


def swirl(states, dt):
    """Water turns about the origin, at 2 radians a day in the centre and more slowly further out."""
    x, y = states.T
    angle = dt * 2.0 / (1 + (x**2 + y**2) / 30**2)
    cos, sin = np.cos(angle), np.sin(angle)
    return np.column_stack([cos * x - sin * y, sin * x + cos * y])
