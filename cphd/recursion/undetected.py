"""Uniform birth: the intensity of undetected targets, which is spread over the clutter region.

It has no components or particles. Each detection realises some of it as a Gaussian, with mass
density x p_D x P(the target lies in the region), and what is missed stays for the next scan. It is taken not
to move. Where probabilities depend on the state, its density is kept on a grid over the region.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyadd

from cphd.models.birth_intensity import BirthComponents
from cphd.models.compiled import CompiledModel
from cphd.models.scan_model import ScanModel
from cphd.models.sensor_model import SensorModel
from cphd.numerics.arrays import Floats, Ints, Matrix
from cphd.numerics.cubature import cube_points
from cphd.numerics.gaussians import Gaussian, Mixture, Moments, collapse, deviations_of
from cphd.numerics.kernel import kernel
from cphd.recursion.kalman import initiate_states
from cphd.recursion.protocol import Newborn

_CELLS = 1024  # of the grid: 32 each way in a plane, at little cost beside a scan's
_SPREAD_POINTS = 4096  # a region's share of the intensity is then right to about a thousandth
_EDGE = 1e-3  # of the region's width: a noiseless detection that was rounded may lie this far out


class UndetectedIntensity(NamedTuple):
    masses: Floats  # (cells,)
    mean: Floats  # (u,), of the state columns that the sensor does not see
    covariance: Floats  # (u, u)


@kernel
def _probability_inside(fractions: Matrix, noise_std: Matrix) -> Floats:
    """That the target is in the unit cube, for detections (n, m) and noises (n or 1, m) in those terms."""
    probabilities = np.empty(len(fractions))
    for i in range(len(fractions)):
        probabilities[i] = 1.0
        for axis in range(fractions.shape[1]):
            from_centre = abs(fractions[i, axis] - 0.5)
            scale = np.sqrt(2) * noise_std[min(i, len(noise_std) - 1), axis]
            if scale == 0:
                probabilities[i] *= from_centre <= 0.5 + _EDGE
            elif from_centre + 6 * scale > 0.5:
                within_near_edge = math.erfc((from_centre - 0.5) / scale)
                past_far_edge = math.erfc((from_centre + 0.5) / scale)
                probabilities[i] *= (within_near_edge - past_far_edge) / 2
    return probabilities


class _Grid:
    """The cells over one sensor's region. Only that sensor sees the undetected targets in them."""

    def __init__(self, sensor: SensorModel, first_cell: int, is_uniform: bool) -> None:
        assert sensor.clutter.region is not None
        self.sensor = sensor
        self.region = region = sensor.clutter.region
        full_circles = (region.periods > 0) & (region.width >= 0.999 * region.periods)  # these have no edge
        self.widths = np.where(full_circles, np.inf, region.width)
        axes = len(region.width)
        self.side = 1 if is_uniform else round(_CELLS ** (1 / axes))
        self.shape = (self.side,) * axes
        self.centres = region.at((np.indices(self.shape).reshape(axes, -1).T + 0.5) / self.side)
        self.cells = slice(first_cell, first_cell + len(self.centres))

    def cells_of(self, fractions: Floats) -> Ints:
        indices = np.clip(fractions * self.side, 0, self.side - 1).astype(int)
        return self.cells.start + np.ravel_multi_index(tuple(indices.T), self.shape)


class UndetectedTargets:
    """The prediction and update of an `UndetectedIntensity`.

    Sensors that can place a birth get equal shares of the births.
    """

    def __init__(self, compiled: CompiledModel) -> None:
        self._compiled = compiled
        self._grids: dict[int, _Grid] = {}
        first_cell = 0
        for sensor in compiled.birth_sensors:
            is_uniform = sensor.detection_probability.is_flat and compiled.one_step.offspring.is_flat
            grid = _Grid(sensor, first_cell, is_uniform)
            self._grids[sensor.index] = grid
            first_cell = grid.cells.stop
        sizes = [len(grid.centres) for grid in self._grids.values()]
        self._divisors = np.repeat(np.multiply(sizes, len(sizes)), sizes)  # of the births, for each cell

    def initial(self) -> UndetectedIntensity:
        size = len(self._compiled.primary_sensor.unseen)
        empty = UndetectedIntensity(np.zeros(len(self._divisors)), np.zeros(size), np.zeros((size, size)))
        return self._with_births(empty, self._compiled.initial.uniform)

    def predict(
        self, undetected: UndetectedIntensity, scan_model: ScanModel, other_mass: float, other_law: Floats
    ) -> tuple[UndetectedIntensity, Floats]:
        """The prediction, with daughters and births; and the offspring law of the whole intensity.

        The rest of the intensity has the mass `other_mass` and the offspring law `other_law`.
        """
        states = [
            grid.sensor.states_at(grid.centres, undetected.mean, scan_model.previous_time)
            for grid in self._grids.values()
        ]
        branching = scan_model.branch(undetected.masses, np.concatenate(states))
        law = branching.offspring_law
        if not scan_model.dynamics.offspring.is_constant:
            mass = undetected.masses.sum()
            share = mass / max(mass + other_mass, 1e-300)
            law = polyadd(share * law, (1 - share) * other_law)
        carried = undetected._replace(masses=branching.weights.sum(axis=0))
        modes = scan_model.modes
        if modes.width:
            by_transition = [
                scan_model.branch(undetected.masses, in_mode).weights.sum(axis=1)
                for in_mode in modes.in_each(np.concatenate(states))
            ]
            entered = [transition.mode for transition in scan_model.dynamics.transitions]
            carried = self._with_modes_carried(carried, by_transition @ np.eye(modes.count)[entered])
        return self._with_births(carried, scan_model.dynamics.births.uniform), law

    def explain(
        self, undetected: UndetectedIntensity, scan_model: ScanModel
    ) -> tuple[UndetectedIntensity, Newborn]:
        """The part that the scan misses, and the new target that each of its detections may be."""
        grid = self._grids.get(scan_model.sensor.index)
        if grid is None:
            return undetected, Newborn.none(self._compiled.width)
        missed = undetected.masses.copy()
        cell_states = grid.sensor.states_at(grid.centres, undetected.mean, scan_model.time)
        missed[grid.cells] *= 1 - scan_model.detection_probabilities(cell_states)

        points = scan_model.detections
        states = initiate_states(scan_model, points, Gaussian(undetected.mean, undetected.covariance))
        fractions = grid.region.fractions(points)
        density = undetected.masses[grid.cells_of(fractions)] * len(grid.centres) / grid.region.volume
        noise_std = deviations_of(scan_model.measurement.noises(states.means, scan_model.time))
        inside = _probability_inside(np.ascontiguousarray(fractions), noise_std / grid.widths)
        with np.errstate(divide="ignore"):
            log_masses = np.log(density * inside * scan_model.detection_probabilities(states.means))
        left = undetected._replace(masses=missed)
        modes = scan_model.modes
        if modes.width:  # a detection, and a miss, say something of the mode
            detected = np.array(list(map(scan_model.detection_probabilities, modes.in_each(states.means))))
            states = modes.carried(states, detected.T[:, :, None] * np.eye(modes.count))
            in_cells = np.array(list(map(scan_model.detection_probabilities, modes.in_each(cell_states))))
            seen = in_cells @ undetected.masses[grid.cells]  # (K,)
            left = self._with_modes_carried(left, np.diag(np.maximum(undetected.masses.sum() - seen, 0)))
        return left, Newborn(log_masses, states.means, states.covariances)

    def _with_modes_carried(self, undetected: UndetectedIntensity, factors: Floats) -> UndetectedIntensity:
        """By the factors (K, K) of `Modes.carried`. The mode is taken to have one law everywhere."""
        unseen = Moments(undetected.mean[None], undetected.covariance[None])
        unseen = self._compiled.modes.carried(unseen, factors[None])
        return undetected._replace(mean=unseen.means[0], covariance=unseen.covariances[0])

    def as_mixture(self, undetected: UndetectedIntensity, time: float) -> Mixture:
        """Gaussians at evenly spread places, with variance only in the unseen columns."""
        weights, places = [], []
        for grid in self._grids.values():
            fractions = cube_points(_SPREAD_POINTS, len(grid.shape))
            own = undetected.masses[grid.cells_of(fractions)]
            weights.append(own * undetected.masses[grid.cells].sum() / (own.sum() or 1.0))
            places.append(grid.sensor.states_at(grid.region.at(fractions), undetected.mean, time))
        means = np.concatenate(places)
        unseen = self._compiled.primary_sensor.unseen
        covariances = np.zeros((*means.shape, means.shape[1]))
        covariances[:, unseen[:, None], unseen] = undetected.covariance
        return Mixture(np.concatenate(weights), means, covariances)

    def _with_births(self, undetected: UndetectedIntensity, births: BirthComponents) -> UndetectedIntensity:
        if not len(births.weights):
            return undetected
        weights = np.append(births.weights, undetected.masses.sum())
        means = np.vstack([births.means, undetected.mean])
        covariances = np.concatenate([births.covariances, undetected.covariance[None]])
        merged = collapse(np.zeros(len(weights), np.int64), 1, weights, means, covariances)
        return UndetectedIntensity(
            masses=undetected.masses + births.weights.sum() / self._divisors,
            mean=merged.means[0],
            covariance=merged.covariances[0],
        )
