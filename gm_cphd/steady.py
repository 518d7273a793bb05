"""A fast path for time-invariant linear Gaussian models: the usual scan's kernels, called by a kernel.

On small scenes, passing arrays between Python and kernels takes as long as the kernels do. This holds no
mathematics of its own, gives the same bits as the loop in Python, and leaves any unusual scan to that loop.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from cphd.cardinality import Cardinality, predict, predict_poisson
from cphd.cardinality.distribution import TAIL
from cphd.errors import InputError
from cphd.estimates.extraction import Estimates, ExtractionRule, extract_estimates
from cphd.estimates.labels import Labels
from cphd.estimates.records import FilterRecord
from cphd.models.compiled import CompiledModel
from cphd.numerics.arrays import Bools, Floats, Ints, Matrices, Matrix
from cphd.numerics.gaussians import Mixture, through_matrix
from cphd.numerics.kernel import kernel, total_of, upto
from cphd.recursion.protocol import Newborn, Observation
from cphd.recursion.step import Recursion, at_cap, first_floor, weigh
from cphd.running.loop import FilterState, public_scan, rule_of
from gm_cphd.mixture import GaussianMixture, explained
from gm_cphd.posterior import reduced_posterior
from gm_cphd.records import Prediction, Reduction

_CROWDED = 500  # detections a scan: beyond these Python's share is too small to be worth the compiling


class _Constants(NamedTuple):
    """The model that every scan shares, and the filter's settings, as arrays that a kernel can take."""

    multipliers: Floats  # (transitions,), of a parent's weight
    matrices: Matrices  # (transitions, d, d)
    offsets: Matrix  # (transitions, d)
    noises: Matrices  # (transitions, d, d)
    is_daughter: Bools  # (transitions,)
    births: Mixture
    offspring_law: Floats
    birth_count: Cardinality
    cap: int
    is_phd: bool
    sensor: Matrix  # (m, d)
    sensor_noise: Matrix  # (m, m)
    sensor_volume: float
    detection_probability: float
    clutter_rate: float
    log_background: float
    tolerance: float
    reduction: Reduction
    newborn: Newborn
    rule: ExtractionRule


class _Step(NamedTuple):
    """What the kernel hands back of one scan."""

    estimates: Estimates
    predicted: Cardinality
    updated: Cardinality
    log_likelihood: float
    detection_posteriors: Mixture
    at_cap: float


@kernel
def _place(out: Floats, at: int, values: Floats, scale: float) -> None:
    for k in upto(len(values)):
        out[np.uint64(at) + k] = scale * values[k]


@kernel
def _predicted(model: _Constants, parents: Mixture) -> Prediction:
    count, width = parents.means.shape
    transitions = len(model.matrices)
    total = count * transitions + len(model.births.weights)
    weights = np.empty(total)
    means = np.empty((total, width))
    covariances = np.empty((total, width, width))
    ancestors = np.full(total, -1)
    spawned = np.zeros(total, np.bool_)
    for k in range(transitions + 1):  # the births come last
        part = model.births
        scale = 1.0
        if k < transitions:
            moved = through_matrix(
                model.matrices[k], model.offsets[k], model.noises[k], parents.means, parents.covariances
            )
            part = Mixture(parents.weights, moved.means, moved.covariances)
            scale = model.multipliers[k]
            for parent in range(count):
                ancestors[k * count + parent] = parent
                spawned[k * count + parent] = model.is_daughter[k]
        _place(weights, k * count, part.weights, scale)
        _place(means.ravel(), k * count * width, part.means.ravel(), 1.0)
        _place(covariances.ravel(), k * count * width**2, part.covariances.ravel(), 1.0)
    return Prediction(weights, means, covariances, ancestors, spawned, np.zeros(total, np.bool_))


@kernel
def _run(
    model: _Constants,
    counts: Cardinality,
    mixture: Mixture,
    labels: Labels,
    bounds: Ints,
    points: Matrix,
    log_clutter: Floats,
) -> tuple[Mixture, Labels, list[_Step]]:
    """Scan k has the rows from bounds[k]. It stops before a scan that needs wider gates or windows."""
    steps = []
    log_floor = first_floor(model.tolerance, model.log_background)
    zeros = np.zeros(len(model.sensor))  # the sensor has no offset and no angles
    for k in range(len(bounds) - 1):
        own = slice(bounds[k], bounds[k + 1])
        observation = Observation(points[own], log_clutter[own], model.newborn, log_floor, False)
        prior = _predicted(model, mixture)
        mass = total_of(prior.weights)
        if model.is_phd:
            predicted_counts, cut = predict_poisson(mass, model.cap, TAIL)
        else:
            predicted_counts, cut = predict(counts, model.offspring_law, model.birth_count, model.cap, TAIL)
        expected = through_matrix(model.sensor, zeros, model.sensor_noise, prior.means, prior.covariances)
        missed, log_explained, pending = explained(
            prior, observation, expected, model.detection_probability, zeros, model.sensor_volume
        )
        weighing = weigh(
            predicted_counts,
            mass,
            missed,
            log_explained,
            observation.log_clutter,
            model.clutter_rate,
            model.tolerance,
        )
        if not (log_floor <= weighing.safe_floor and weighing.safe_tail > TAIL):
            break
        updated = weighing.update
        counts = updated.posterior
        mixture, outcome = reduced_posterior(
            pending, model.reduction, weighing.missed_scale * missed, updated.origins
        )
        likeliest_count = counts.offset + int(counts.probabilities.argmax())
        labels, estimates = extract_estimates(labels, outcome, likeliest_count, model.rule)
        capped = at_cap(counts, cut, model.cap)
        steps.append(
            _Step(
                estimates,
                predicted_counts,
                counts,
                updated.log_likelihood,
                outcome.detection_posteriors,
                capped,
            )
        )
    return mixture, labels, steps


def is_steady(compiled: CompiledModel) -> bool:
    """Whether all scans have the same model, which is only matrices and constants."""
    sensor = compiled.primary_sensor
    one_sensor_always = len(compiled.sensors) == 1 and sensor.schedule is None
    return (
        compiled.is_linear_gaussian
        and compiled.clock.regular
        and one_sensor_always
        and not compiled.has_uniform_birth
        and sensor.measurement.bias is None
        and sensor.clutter.shape == np.inf
        and compiled.model.gm.form in ("auto", "linear")
    )


def observe_steadily(
    recursion: Recursion, state: FilterState, times: Sequence[float], points: Sequence[Floats]
) -> tuple[FilterState, list[FilterRecord]]:
    """Take in some of the first of these scans, or none."""
    bounds = np.cumsum([0, *map(len, points)])
    if not is_steady(recursion.compiled) or bounds[-1] > _CROWDED * len(points):
        return state, []
    posterior = state.posterior
    all_points = np.concatenate(points)
    steps: list[_Step] = []
    with suppress(InputError):  # the loop in Python meets it again, and names the scan
        log_clutter = recursion.compiled.primary_sensor.clutter.log_intensity(all_points)
        mixture, labels, steps = _run(
            _constants(recursion),
            posterior.cardinality,
            posterior.intensity,
            state.labels,
            bounds,
            all_points,
            log_clutter,
        )
    if not steps:
        return state, []
    no_newborn = np.empty(0)
    records = []
    for time, own_points, step in zip(times, points, steps, strict=False):
        scan = public_scan(
            recursion.compiled.modes,
            time,
            step.estimates,
            step.predicted,
            step.updated,
            step.log_likelihood,
            len(own_points),
            None,
        )
        records.append(FilterRecord(scan, step.detection_posteriors, no_newborn, step.at_cap))
    last = records[-1].scan
    posterior = posterior._replace(time=last.time, cardinality=last.updated, intensity=mixture)
    return FilterState(posterior, labels), records


def _constants(recursion: Recursion) -> _Constants:
    compiled = recursion.compiled
    representation = recursion.representation
    scan_model = compiled.scan_model(0.0, compiled.clock.step, sensor_index=0)
    dynamics = scan_model.dynamics
    measurement = scan_model.measurement
    assert isinstance(representation, GaussianMixture)
    assert measurement.matrix is not None and scan_model.detection_probability.constant is not None
    width = len(compiled.columns)
    branching = scan_model.branch(np.ones(1), np.zeros((1, width)))
    affines = [transition.affine for transition in dynamics.transitions if transition.affine]
    return _Constants(
        multipliers=branching.weights.ravel(),
        matrices=np.array([affine.matrix for affine in affines]),
        offsets=np.array([affine.offset for affine in affines]),
        noises=dynamics.noises,
        is_daughter=dynamics.is_daughter,
        births=dynamics.births.gaussian.mixture,
        offspring_law=branching.offspring_law,
        birth_count=dynamics.birth_count,
        cap=recursion.cap,
        is_phd=recursion.is_phd,
        sensor=measurement.matrix,
        sensor_noise=measurement.covariance,
        sensor_volume=scan_model.noise.volume,
        detection_probability=scan_model.detection_probability.constant,
        clutter_rate=scan_model.clutter.rate,
        log_background=scan_model.clutter.log_background,
        tolerance=representation.tolerance,
        reduction=representation.reduction,
        newborn=Newborn.none(width),
        rule=rule_of(compiled),
    )
