"""The function of re-entry.toml: the vehicle of Julier and Uhlmann (2004), in kilometres and seconds."""

import numpy as np
from numpy.typing import NDArray

States = NDArray[np.float64]  # (n, 5)

NOMINAL_DRAG = 0.59783  # per km, at the surface
SCALE_HEIGHT = 13.406  # of the air's density
GRAVITY = 3.9860e5  # the Earth's gravitational parameter
EARTH_RADIUS = 6374.0


def descent(states: States) -> States:
    """Gravity and drag. The constant `log_drag` is the logarithm of a body's drag over the nominal one."""
    x, y, vx, vy, log_drag = states.T
    radius = np.hypot(x, y)
    drag = -NOMINAL_DRAG * np.exp(log_drag + (EARTH_RADIUS - radius) / SCALE_HEIGHT) * np.hypot(vx, vy)
    gravity = -GRAVITY / radius**3
    return np.column_stack([vx, vy, drag * vx + gravity * x, drag * vy + gravity * y, np.zeros_like(x)])
