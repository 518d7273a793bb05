"""Points that lie far from all the others."""

import numpy as np

from cphd.numerics.arrays import Bools, Floats

_BULK = 0.9  # the share of the points whose radius measures the scene
_FAR = 5.0  # such radii from the middle
_LEAP = 2.0  # times as far out as the point before
_FEWEST = 10  # points


def far_from_all(points: Floats, least_distance: float) -> Bools:
    """(n,): the few of these points (n, axes) that are far out, with nothing between them and the rest."""
    is_far = np.zeros(len(points), bool)
    if len(points) < _FEWEST:
        return is_far
    distances = np.linalg.norm(points - np.median(points, axis=0), axis=1)
    radius = max(float(np.quantile(distances, _BULK, method="lower")), least_distance)
    # Going outwards, a target that leaves the scene gives one point after another, and a wild value a leap.
    outer = np.append(radius, np.sort(distances[distances > radius]))
    is_leap = (outer[1:] > _FAR * radius) & (outer[1:] > _LEAP * outer[:-1])
    return distances >= outer[1:][is_leap.argmax()] if is_leap.any() else is_far
