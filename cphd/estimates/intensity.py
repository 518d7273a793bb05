"""The intensity, or probability hypothesis density, in the form that users get it."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
import pandas as pd

from cphd.errors import InputError
from cphd.models.part import require_names
from cphd.numerics.arrays import Floats
from cphd.numerics.cubature import box_probabilities
from cphd.numerics.gaussians import Mixture, deviations_of
from cphd.numerics.triangular import factors_of
from cphd.recursion.step import Posterior, Recursion
from cphd.recursion.undetected import UndetectedTargets


class Intensity:
    """The density of targets after one scan: its integral over a region is the expected number there.

    `Filter.intensity` and `Result.intensity` make one.

    Attributes
    ----------
    time : float
        The scan's time. A date is given in seconds since 1970.
    weights : ndarray, shape (n,)
        The weights of the particles or components, in expected targets.
    states : ndarray, shape (n, d)
        The particles, or the components' means, in the order of the model's `state_columns`.
    covariances : ndarray of shape (n, d, d), or None
        The components' covariances, or None for particles.
    mode_probabilities : ndarray, shape (n, modes)
        The probability of each mode of a `SwitchingMotion`, in their order. Other motions give no columns.
    undetected : float
        The expected number of uniform births that have never been detected. They are in none of the arrays.
    """

    def __init__(
        self, recursion: Recursion, posterior: Posterior, sensor_index: int, detections: Floats | None
    ) -> None:
        self._compiled = recursion.compiled
        self._undetected = posterior.undetected
        self._sensor = recursion.compiled.sensors[max(sensor_index, 0)]  # of the last scan, for pictures
        self._detections = None if detections is None else self._sensor.own_columns(detections)
        self.time = posterior.time
        self.undetected = float(posterior.undetected.masses.sum()) if posterior.undetected else 0.0
        weights, states, covariances = recursion.representation.contents(posterior.intensity)
        self.weights = weights.copy()
        size = len(self._compiled.columns)
        self.states = states[:, :size].copy()
        self.covariances = None if covariances is None else covariances[:, :size, :size].copy()
        self.mode_probabilities = self._compiled.modes.named_probabilities(states)

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row for each particle or component: weight, the state and, for components, std_x, std_y, ..."""
        names = self._compiled.columns
        table = pd.DataFrame({"weight": self.weights, **dict(zip(names, self.states.T, strict=True))})
        table = table.assign(**self._compiled.modes.columns(self.mode_probabilities))
        return table if self.covariances is None else with_deviations(table, names, self.covariances)

    def expected(self, region: Mapping[str, tuple[float, float]] | None = None) -> float:
        """Give the expected number of targets in a box, with the undetected ones.

        Parameters
        ----------
        region : mapping of str to (float, float), optional
            Lower and upper bounds on some state columns, in their units, such as ``{"x": (0, 100)}``. By
            default it is the whole state space.

        Returns
        -------
        float
            The integral of the intensity over the box.

        Raises
        ------
        InputError
            If a name is no state column, or its bounds are not two rising numbers.
        """
        if not region:
            return float(self.weights.sum() + self.undetected)
        require_names("region", region, self._compiled.columns)
        try:
            low, high = np.array([(float(low), float(high)) for low, high in region.values()]).T
        except (TypeError, ValueError):
            raise InputError("region: give each column two numbers, as in {'x': (0, 100)}") from None
        if not (low < high).all():
            raise InputError("region: each upper bound must be above the lower")
        chosen = np.array([self._compiled.columns.index(name) for name in region])

        def inside(gaussians: Mixture) -> float:
            factors = factors_of(gaussians.covariances[:, chosen[:, None], chosen].copy())
            return float(
                gaussians.weights @ box_probabilities(gaussians.means[:, chosen], factors, low, high)
            )

        undetected = 0.0
        if self._undetected:
            undetected = inside(UndetectedTargets(self._compiled).as_mixture(self._undetected, self.time))
        if self.covariances is not None:
            return undetected + inside(Mixture(self.weights, self.states, self.covariances))
        coordinates = self.states[:, chosen]
        is_inside = ((low <= coordinates) & (coordinates < high)).all(axis=1)
        return undetected + float(self.weights @ is_inside)


def with_deviations(table: pd.DataFrame, columns: tuple[str, ...], covariances: Floats) -> pd.DataFrame:
    """The table, and then a column std_NAME for each state column."""
    names = [f"std_{name}" for name in columns]
    taken = [name for name in names if name in table]
    if taken:
        raise InputError(f"motion.columns: {taken[0]} is needed for the uncertainty; rename that column")
    return table.assign(**dict(zip(names, deviations_of(covariances).T, strict=True)))
