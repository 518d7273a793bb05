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
        self, recursion: Recursion, state: Posterior, sensor: int, detections: Floats | None
    ) -> None:
        self._world, self._pool, self._view = (
            recursion.world,
            state.pool,
            recursion.world.views[max(sensor, 0)],
        )
        self._detections = None if detections is None else self._view.own(detections)
        self.time, self.undetected = state.time, float(state.pool.masses.sum()) if state.pool else 0.0
        weights, states, covariances = recursion.representation.contents(state.intensity)
        self.weights, self.states = weights.copy(), states.copy()
        self.covariances = None if covariances is None else covariances.copy()

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row for each particle or component: weight, the state and, for components, std_x, std_y, ..."""
        names = self._world.columns
        table = pd.DataFrame({"weight": self.weights, **dict(zip(names, self.states.T, strict=True))})
        return table if self.covariances is None else with_deviations(table, names, self.covariances)

    def expected(self, region: Mapping[str, tuple[float, float]] | None = None) -> float:
        """The expected number of targets within these bounds on state columns, or else anywhere."""
        if not region:
            return float(self.weights.sum() + self.undetected)
        require_names("region", region, self._world.columns)
        try:
            low, high = np.array([(float(low), float(high)) for low, high in region.values()]).T
        except (TypeError, ValueError):
            raise InputError("region: give each column two numbers, as in {'x': (0, 100)}") from None
        if not (low < high).all():
            raise InputError("region: each upper bound must be above the lower")
        chosen = np.array([self._world.columns.index(name) for name in region])

        def inside(gaussians: Mixture) -> float:
            factors = factors_of(gaussians.covariances[:, chosen[:, None], chosen].copy())
            return float(
                gaussians.weights @ box_probabilities(gaussians.means[:, chosen], factors, low, high)
            )

        unseen = inside(UndetectedTargets(self._world).spread(self._pool, self.time)) if self._pool else 0.0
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
