"""The intensity itself, for users to look at."""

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

    `weights` (n,) and `states` (n, d) are the particles or components. `covariances` (n, d, d) are the
    components', and None for particles. `undetected` is the expected number of uniform births that have
    never been seen, which are not among them.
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
        self.states = states.copy()
        self.covariances = None if covariances is None else covariances.copy()

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row for each particle or component: weight, the state and, for components, std_x, std_y, ..."""
        names = self._compiled.columns
        table = pd.DataFrame({"weight": self.weights, **dict(zip(names, self.states.T, strict=True))})
        return table if self.covariances is None else with_deviations(table, names, self.covariances)

    def expected(self, region: Mapping[str, tuple[float, float]] | None = None) -> float:
        """The expected number of targets within these bounds on state columns, or else anywhere."""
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

        unseen = 0.0
        if self._undetected:
            unseen = inside(UndetectedTargets(self._compiled).as_mixture(self._undetected, self.time))
        if self.covariances is not None:
            return unseen + inside(Mixture(self.weights, self.states, self.covariances))
        places = self.states[:, chosen]
        return unseen + float(self.weights @ ((low <= places) & (places < high)).all(axis=1))


def with_deviations(table: pd.DataFrame, columns: tuple[str, ...], covariances: Floats) -> pd.DataFrame:
    """The table, and then a column std_NAME for each state column."""
    names = [f"std_{name}" for name in columns]
    if taken := [name for name in names if name in table]:
        raise InputError(f"motion.columns: {taken[0]} is needed for the uncertainty; rename that column")
    return table.assign(**dict(zip(names, deviations_of(covariances).T, strict=True)))
