"""A fast path for models that are only matrices and constants: the usual scan's kernels, called by a kernel.

On small scenes, passing arrays between Python and kernels takes as long as the kernels do. This holds no
mathematics of its own, gives the same bits as the loop in Python, and leaves any unusual scan to that loop.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from cphd.cardinality import Cardinality, predict
from cphd.cardinality.distribution import TAIL
from cphd.errors import InputError
from cphd.estimates.extraction import Estimates, ExtractionRule, extract_estimates
from cphd.estimates.labels import Labels
from cphd.estimates.records import FilterRecord, Scan
from cphd.models.world import World
from cphd.numerics.arrays import Floats, Ints, Matrices, Matrix
from cphd.numerics.gaussians import Mixture, through_matrix
from cphd.numerics.kernel import kernel, total_of, upto
from cphd.recursion.protocol import Newborn, Observation
from cphd.recursion.step import Recursion, at_cap, first_floor, weigh
from cphd.running.loop import FilterState, rule_of
from gm_cphd.mixture import GaussianMixture, explained
from gm_cphd.posterior import reduced_posterior
from gm_cphd.records import Prediction, Reduction

_CROWDED = 500  # detections a scan: beyond these Python's share is too small to be worth the compiling


class _Constants(NamedTuple):
    multipliers: Floats  # (moves,)
    matrices: Matrices  # (moves, d, d)
    offsets: Matrix  # (moves, d)
    noises: Matrices  # (moves, d, d)
    births: Mixture
    offspring: Floats
    birth_count: Cardinality
    cap: int
    sensor: Matrix  # (m, d)
    sensor_noise: Matrix  # (m, m)
    sensor_volume: float
    detection: float
    clutter_rate: float
    log_background: float
    tolerance: float
    reduction: Reduction
    newborn: Newborn
    rule: ExtractionRule


_Row = tuple[Estimates, Cardinality, Cardinality, float, Mixture, float]


@kernel
def _place(out: Floats, at: int, values: Floats, scale: float) -> None:
    for k in upto(len(values)):
        out[np.uint64(at) + k] = scale * values[k]


@kernel
def _predicted(model: _Constants, parents: Mixture) -> Prediction:
    (count, width), moves = parents.means.shape, len(model.matrices)
    total = count * moves + len(model.births.weights)
    weights, means, covariances = np.empty(total), np.empty((total, width)), np.empty((total, width, width))
    for move in range(moves + 1):
        part, scale = model.births, 1.0
        if move < moves:
            image = through_matrix(
                model.matrices[move], model.offsets[move], model.noises[move], *parents[1:]
            )
            part, scale = Mixture(parents.weights, image.means, image.covariances), model.multipliers[move]
        _place(weights, move * count, part.weights, scale)
        _place(means.ravel(), move * count * width, part.means.ravel(), 1.0)
        _place(covariances.ravel(), move * count * width**2, part.covariances.ravel(), 1.0)
    return Prediction(weights, means, covariances, count, moves)


@kernel
def _run(
    model: _Constants,
    counts: Cardinality,
    mixture: Mixture,
    labels: Labels,
    bounds: Ints,
    points: Matrix,
    log_clutter: Floats,
) -> tuple[Mixture, Labels, list[_Row]]:
    """Scan k has the rows from bounds[k]. It stops before a scan that needs wider gates or windows."""
    rows, floor, zeros = [], first_floor(model.tolerance, model.log_background), np.zeros(len(model.sensor))
    for k in range(len(bounds) - 1):
        own = slice(bounds[k], bounds[k + 1])
        scan = Observation(0.0, points[own], log_clutter[own], model.newborn, floor, False)
        prior = _predicted(model, mixture)
        expected, cut = predict(counts, model.offspring, model.birth_count, model.cap, TAIL)
        image = through_matrix(model.sensor, zeros, model.sensor_noise, prior.means, prior.covariances)
        missed, log_explained, workings = explained(
            prior, scan, image, model.detection, zeros, model.sensor_volume
        )
        result, scale, safe_floor, safe_tail = weigh(
            expected,
            total_of(prior.weights),
            missed,
            log_explained,
            scan.log_clutter,
            model.clutter_rate,
            model.tolerance,
        )
        if not (floor <= safe_floor and safe_tail > TAIL):
            break
        mixture, outcome = reduced_posterior(workings, model.reduction, scale * missed, result.origins)
        counts = result.posterior
        labels, estimates = extract_estimates(
            labels, outcome, counts.offset + int(counts.probabilities.argmax()), model.rule
        )
        rows.append(
            (
                estimates,
                expected,
                counts,
                result.log_likelihood,
                outcome.detection_posteriors,
                at_cap(counts, cut, model.cap),
            )
        )
    return mixture, labels, rows


def is_steady(world: World) -> bool:
    plain = world.linear_gaussian and world.clock.regular and not (world.has_uniform_birth or world.names)
    return plain and world.model.gm.form in ("auto", "linear")


def observe_steadily(
    recursion: Recursion, position: FilterState, times: Sequence[float], points: Sequence[Floats]
) -> tuple[FilterState, list[FilterRecord]]:
    """Take in some of the first of these scans, or none."""
    world, (state, labels) = recursion.world, position
    bounds = np.cumsum([0, *map(len, points)])
    if not is_steady(world) or bounds[-1] > _CROWDED * len(points):
        return position, []
    rows, joined, none = list[_Row](), np.concatenate(points), np.empty(0)
    with suppress(InputError):  # the loop in Python meets it again, and names the scan
        log_clutter, constants = world.clutter.log_intensity(joined), _constants(recursion)
        mixture, labels, rows = _run(
            constants, state.cardinality, state.intensity, labels, bounds, joined, log_clutter
        )
    if not rows:
        return position, []
    records = [
        FilterRecord(
            Scan(time, *found[:4], before, after, likelihood, len(scan), None, found.covariances),
            detection_posteriors,
            none,
            cap,
        )
        for time, scan, (found, before, after, likelihood, detection_posteriors, cap) in zip(
            times, points, rows, strict=False
        )
    ]
    last = records[-1].scan
    return FilterState(
        state._replace(time=last.time, cardinality=last.updated, intensity=mixture), labels
    ), records


def _constants(recursion: Recursion) -> _Constants:
    world, mixture, sensing = recursion.world, recursion.representation, recursion.world.sensing
    assert (
        isinstance(mixture, GaussianMixture)
        and sensing.matrix is not None
        and world.detection.constant is not None
    )
    passage, width = recursion.passages.between(0.0, world.model.time.step), len(world.columns)
    multipliers, offspring = passage.branch(np.ones(1), np.zeros((1, width)))
    matrices, offsets = map(np.array, zip(*(move.affine for move in passage.moves), strict=True))
    moving = multipliers.ravel(), matrices, offsets, passage.noises, Mixture(*passage.births.gaussian[:3])
    counting = offspring, passage.birth_count, recursion.cap
    seeing = sensing.matrix, sensing.covariance, sensing.volume, world.detection.constant
    settings = mixture.tolerance, mixture.reduction, Newborn.none(width), rule_of(world)
    return _Constants._make(
        (*moving, *counting, *seeing, world.clutter.rate, world.log_background, *settings)
    )
