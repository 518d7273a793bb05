"""Uniform birth: the part of the intensity that is spread over the clutter region and has never been seen.

It has no components or particles. Each detection realises some of it as a Gaussian, with mass
density x p_D x P(the target lies in the region), and what is missed stays for the next scan. It is taken not
to move. Where probabilities depend on the state, its density is kept on a grid over the region.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyadd

from cphd.models.world import BirthComponents, World
from cphd.numerics.arrays import Floats, Ints, Matrix
from cphd.numerics.cubature import cube_points
from cphd.numerics.gaussians import Mixture, collapse, unscented
from cphd.numerics.kernel import kernel
from cphd.recursion.passage import Passage
from cphd.recursion.protocol import Newborn

_CELLS = 1024  # of the grid: 32 each way in a plane, at little cost beside a scan's
_SPREAD_POINTS = 4096  # a region's share of the pool is then right to about a thousandth
_EDGE = 1e-3  # of the region's width: a noiseless detection that was rounded may lie this far out


class UndetectedIntensity(NamedTuple):
    masses: Floats  # (cells,)
    mean: Floats  # (u,), of the state columns that the sensor does not see
    covariance: Floats  # (u, u)


@kernel
def _chance_inside(fractions: Matrix, blur: Floats) -> Floats:
    """That the target is in the unit cube, for detections (n, m) in its coordinates with noise `blur`."""
    chances = np.empty(len(fractions))
    for i in range(len(fractions)):
        chances[i] = 1.0
        for a in range(len(blur)):
            edge, scale = abs(fractions[i, a] - 0.5), np.sqrt(2) * blur[a]
            if scale == 0:
                chances[i] *= edge <= 0.5 + _EDGE
            elif edge + 6 * scale > 0.5:
                chances[i] *= (math.erfc((edge - 0.5) / scale) - math.erfc((edge + 0.5) / scale)) / 2
    return chances


def located(
    world: World, points: Floats, time: float, mean: Floats, covariance: Floats
) -> tuple[Floats, Floats]:
    """A Gaussian for a target that is known only by a detection, given the moments of its unseen columns."""
    sensing, means = world.sensing, world.states_at(points, mean, time)
    seen, unseen = np.array(sensing.seen), np.array(world.unseen, dtype=int)
    covariances = np.zeros((len(points), means.shape[1], means.shape[1]))
    covariances[:, unseen[:, None], unseen] = covariance
    assert sensing.locate is not None
    locate = sensing.locate
    if sensing.matrix is not None:  # a linear inverse maps the noise's factor exactly
        factor = locate(sensing.factor.T, time)
        covariances[:, seen[:, None], seen] = factor.T @ factor
    else:
        errors = np.tile(sensing.covariance, (len(points), 1, 1))
        image = unscented(lambda z: locate(z, time), points, errors, np.zeros((len(seen), len(seen))))
        means[:, seen], covariances[:, seen[:, None], seen] = image.means, image.covariances
    return means, covariances


class _Patch:
    """The part of the pool that lies in one sensor's region, and that only this sensor sees."""

    def __init__(self, view: World, first: int) -> None:
        assert view.clutter.region is not None
        self.view, self.region = view, view.clutter.region
        size, region = len(view.sensing.columns), view.clutter.region
        circles = (region.periods > 0) & (region.width >= 0.999 * region.periods)  # these have no edge
        self.blur = np.where(circles, 0.0, np.sqrt(np.diag(view.sensing.covariance)) / region.width)
        self.shape = (1 if view.constant else round(_CELLS ** (1 / size)),) * size
        self.centres = region.at((np.indices(self.shape).reshape(size, -1).T + 0.5) / self.shape[0])
        self.cells = slice(first, first + len(self.centres))

    def cells_of(self, fractions: Floats) -> Ints:
        cells = np.clip(fractions * self.shape[0], 0, self.shape[0] - 1).astype(int)
        return self.cells.start + np.ravel_multi_index(tuple(cells.T), self.shape)


class UndetectedTargets:
    """The recursion's three steps for a `UndetectedIntensity`.

    Sensors that can place a birth get equal shares of them.
    """

    def __init__(self, world: World) -> None:
        self._world, self._patches, first = world, dict[str, _Patch](), 0
        for view in world.birthplaces:
            self._patches[view.key] = _Patch(view, first)
            first = self._patches[view.key].cells.stop
        sizes = [len(patch.centres) for patch in self._patches.values()]
        self._divisors = np.repeat(np.multiply(sizes, len(sizes)), sizes)  # of the births, for each cell

    def initial(self) -> UndetectedIntensity:
        size = len(self._world.unseen)
        empty = UndetectedIntensity(np.zeros(len(self._divisors)), np.zeros(size), np.zeros((size, size)))
        return self._joined(empty, self._world.initial.uniform)

    def predict(
        self, pool: UndetectedIntensity, passage: Passage, others: float, their_law: Floats
    ) -> tuple[UndetectedIntensity, Floats]:
        """The pool with its daughters and the step's births, and the offspring law of the whole intensity.

        `others` is the mass outside the pool.
        """
        places = [
            patch.view.states_at(patch.centres, pool.mean, passage.earlier)
            for patch in self._patches.values()
        ]
        carried, law = passage.branch(pool.masses, np.concatenate(places))
        if passage.depends_on_state:
            share = pool.masses.sum() / max(pool.masses.sum() + others, 1e-300)
            law = polyadd(share * law, (1 - share) * their_law)
        return self._joined(pool._replace(masses=carried.sum(axis=0)), passage.births.uniform), law

    def explain(
        self, pool: UndetectedIntensity, view: World, points: Floats, time: float
    ) -> tuple[UndetectedIntensity, Newborn]:
        """The part of the pool that a look misses, and what each detection realises."""
        if (patch := self._patches.get(view.key)) is None:
            return pool, Newborn.none(len(view.columns))
        missed, fractions = pool.masses.copy(), patch.region.fractions(points)
        missed[patch.cells] *= 1 - view.detection(view.states_at(patch.centres, pool.mean, time), time)
        means, covariances = located(view, points, time, pool.mean, pool.covariance)
        density = pool.masses[patch.cells_of(fractions)] * len(patch.centres) / patch.region.volume
        inside = _chance_inside(np.ascontiguousarray(fractions), patch.blur)
        with np.errstate(divide="ignore"):
            log_masses = np.log(density * inside * view.detection(means, time))
        return pool._replace(masses=missed), Newborn(log_masses, means, covariances)

    def spread(self, pool: UndetectedIntensity, time: float) -> Mixture:
        """The pool as Gaussians at evenly spread places, with variance only in the unseen columns."""
        weights, places, unseen = [], [], np.array(self._world.unseen, int)
        for patch in self._patches.values():
            fractions = cube_points(_SPREAD_POINTS, len(patch.shape))
            own = pool.masses[patch.cells_of(fractions)]
            weights.append(own * pool.masses[patch.cells].sum() / (own.sum() or 1.0))
            places.append(patch.view.states_at(patch.region.at(fractions), pool.mean, time))
        means = np.concatenate(places)
        covariances = np.zeros((*means.shape, means.shape[1]))
        covariances[:, unseen[:, None], unseen] = pool.covariance
        return Mixture(np.concatenate(weights), means, covariances)

    def _joined(self, pool: UndetectedIntensity, births: BirthComponents) -> UndetectedIntensity:
        if not len(births.weights):
            return pool
        weights = np.append(births.weights, pool.masses.sum())
        means = np.vstack([births.means, pool.mean])
        covariances = np.concatenate([births.covariances, pool.covariance[None]])
        _, mean, covariance = collapse(np.zeros(len(weights), np.int64), 1, weights, means, covariances)
        return UndetectedIntensity(
            pool.masses + births.weights.sum() / self._divisors, mean[0], covariance[0]
        )
