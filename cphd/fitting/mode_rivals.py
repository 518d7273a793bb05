"""Guesses at models with two modes: a population that moves faster or rests, and targets that hide.

Each is offered only if the plain tracks give a sign of it, so that a plain scene pays for no more runs.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from cphd.files.scans import DetectionSeries
from cphd.fitting.displacements import ScanPair, displacement_between_scans
from cphd.fitting.evidence import EVIDENCE, MISFIT_PER_START
from cphd.fitting.known_keys import ModelKeys
from cphd.fitting.parameters import rounded
from cphd.models.document import changed
from cphd.models.model import Model
from cphd.numerics.arrays import Floats, Ints
from cphd.numerics.gating import detections_of
from cphd.numerics.matching import best_matching
from cphd.numerics.records import last_rows
from cphd.tracking.batch import BatchAssociation
from cphd.tracking.beliefs import join_beliefs
from cphd.tracking.gating import gate_gaussians
from cphd.tracking.tracks import MISS

_FASTER = 3.0  # times the plain model's innovations: the steps of a second population
_LEAST_LINKABLE = 0.3  # the share of the unlinked detections that such steps must link
_RESTING_RATIO = 6.0  # of two populations' steps: heavy tails alone give about 3
_LEAST_POPULATION = 0.15  # as a share of the steps
_MIXTURE_ITERATIONS = 30
_SWITCHING = 0.1  # a first guess at the probability of leaving the rarer mode
_LONGEST_HIDING = 20  # scans across which a return is sought
_FEWEST_RETURNS = 3
_SIGN_OF_HIDING = EVIDENCE / 2  # log odds, under a vague law of the gaps that a fitted mode improves on
_WHEN_HIDDEN = 1e-3  # the detection probability


def _as_modes(model: Model, changes: dict[str, ModelKeys], transition: list[list[float]]) -> ModelKeys:
    """A [motion] table whose modes are the model's motion, each with its own changes."""
    motion = changed(model, {})["motion"]
    survival = motion.pop("survival_probability")
    modes = {name: motion | own for name, own in changes.items()}
    return {"kind": "switching", "modes": modes, "transition": transition, "survival_probability": survival}


def _scaled(noise_std: float | dict[str, float], factor: float) -> float | dict[str, float]:
    if isinstance(noise_std, dict):
        return {axis: rounded(std * factor, 3) for axis, std in noise_std.items()}
    return rounded(noise_std * factor, 3)


def has_fast_mode(model: Model) -> bool:
    return "fast" in model.motion._modes.names


def with_fast_population(
    batch: BatchAssociation, model: Model, scans: DetectionSeries, volume: float
) -> Model | None:
    """Two modes, if the detections that are left unlinked follow each other by longer steps."""
    graph = batch.graph
    compiled = graph.compiled
    is_linked = batch.successors > np.arange(graph.node_count)
    total = sum(map(len, scans.points))
    goes_on = np.zeros(total, bool)
    goes_on[graph.nodes.detections[is_linked]] = True
    was_there = np.zeros(total, bool)
    was_there[graph.nodes.detections[batch.successors[is_linked]]] = True
    cuts = np.cumsum([len(points) for points in scans.points])[:-1]
    ends = [points[~marks] for points, marks in zip(scans.points, np.split(goes_on, cuts), strict=True)]
    starts = [points[~marks] for points, marks in zip(scans.points, np.split(was_there, cuts), strict=True)]

    step_variance = np.diag(compiled.one_step.survivor.covariance)[compiled.position].mean()
    usual = np.sqrt(step_variance + 2 * np.diag(compiled.primary_sensor.measurement.covariance).mean())
    pairs = list(map(ScanPair, ends[:-1], starts[1:], np.diff(scans.times).tolist()))
    fast = displacement_between_scans(pairs, volume, _FASTER * usual)
    unlinked = sum(len(pair.before) for pair in pairs)
    if fast.log_odds < 2 * EVIDENCE or fast.share < _LEAST_LINKABLE:
        return None
    step = float(
        np.hypot(fast.std, 0.0 if fast.drift is None else np.linalg.norm(fast.drift) * compiled.clock.step)
    )
    share = min(fast.share * unlinked / total, 0.5)
    noise_std = model.describe()["motion"]["noise_std"]
    modes = {"slow": {}, "fast": {"noise_std": _scaled(noise_std, step / np.sqrt(step_variance))}}
    changes = {
        "motion": _as_modes(model, modes, _switching_with(share)),
        "motion.survival_probability": 0.99,
        "clutter.rate": rounded(max(1 - fast.share, 0.1) * (model.clutter.rate if model.clutter else 0), 3),
    }
    return model.replace(changes)


def with_resting_population(batch: BatchAssociation, model: Model, least_std: float) -> Model | None:
    """Two modes, if the steps of the tracks are of two very different lengths."""
    nodes = batch.graph.nodes
    linked = np.flatnonzero(batch.successors > np.arange(batch.graph.node_count))
    steps = nodes.points[batch.successors[linked]] - nodes.points[linked]
    steps = steps[:, steps.any(axis=0)]  # a constant axis has no say
    if not steps.size:
        return None
    mixture = _two_scales(steps, 2 * least_std**2)  # a step has the rounding errors of two detections
    ratio = np.sqrt(mixture.fast_variance / mixture.slow_variance)
    rarer = min(mixture.fast_share, 1 - mixture.fast_share)
    if ratio < _RESTING_RATIO or rarer < _LEAST_POPULATION or mixture.log_odds < 2 * EVIDENCE:
        return None
    tables = model.describe()
    noise_std = tables["motion"]["noise_std"]
    faster = mixture.fast_share**-0.5  # the plain noise is an average over both populations
    modes = {
        "slow": {"noise_std": _scaled(noise_std, faster / ratio)},
        "fast": {"noise_std": _scaled(noise_std, faster)},
    }
    return model.replace({"motion": _as_modes(model, modes, _switching_with(mixture.fast_share))})


class _TwoScales(NamedTuple):
    slow_variance: float
    fast_variance: float
    fast_share: float
    log_odds: float  # against one scale


def _two_scales(steps: Floats, least_variance: float) -> _TwoScales:
    """A mixture of N(0, v I) with two variances v, fitted to steps (n, axes) by expectation-maximisation."""
    axes = steps.shape[1]
    squares = (steps**2).sum(axis=1)[:, None]

    def log_densities(variances: Floats) -> Floats:
        return -(squares / variances + axes * np.log(variances)) / 2

    overall = squares.mean() / axes + least_variance
    variances = np.maximum(overall * np.array([0.05, 2.0]), least_variance)
    shares = np.full(2, 0.5)
    for _ in range(_MIXTURE_ITERATIONS):
        log_parts = log_densities(variances) + np.log(shares)  # (n, 2)
        memberships = softmax(log_parts, axis=1) + 1e-12
        shares = memberships.mean(axis=0)
        variances = np.maximum((memberships * squares).mean(axis=0) / shares / axes, least_variance)
    log_odds = logsumexp(log_parts, axis=1).sum() - log_densities(np.array([overall])).sum()
    return _TwoScales(variances[0], variances[1], shares[1], log_odds)


def _switching_with(fast_share: float) -> list[list[float]]:
    """A chain over slow and fast that spends this share of its time in the second."""
    starting = rounded(_SWITCHING * min(fast_share / (1 - fast_share), 1), 3)
    stopping = rounded(_SWITCHING * min((1 - fast_share) / fast_share, 1), 3)
    return [[1 - starting, starting], [stopping, 1 - stopping]]


def with_hidden_mode(batch: BatchAssociation, model: Model, volume: float) -> Model | None:
    """A mode that is hardly ever detected, if tracks begin where others that ended lately would have gone."""
    gaps, log_odds = _returns(batch, volume)
    rows = batch.trajectories.rows
    needed = _SIGN_OF_HIDING + MISFIT_PER_START * batch.later_start_count
    if len(gaps) < _FEWEST_RETURNS or log_odds.sum() < needed:
        return None
    hiding = rounded(min(len(gaps) / len(rows.scans), 0.3), 3)
    returning = rounded(min(1 / np.mean(gaps), 0.5), 3)
    # The share of the births and deaths that are still needed.
    left = max(1 - len(gaps) / batch.later_start_count, 0.1)
    tables = model.describe()
    changes = {
        "motion": _as_modes(
            model, {"visible": {}, "hidden": {}}, [[1 - hiding, hiding], [returning, 1 - returning]]
        ),
        "motion.survival_probability": 1 - rounded(left * (1 - tables["motion"]["survival_probability"]), 3),
        "sensor.detection_probability": {
            "kind": "by_mode",
            "values": {"visible": tables["sensor"]["detection_probability"], "hidden": _WHEN_HIDDEN},
        },
        "birth.0.rate": rounded(left * tables["birth"][0]["rate"], 3),
        "birth.0.modes": {"visible": 1.0},
    }
    return model.replace(changes)


def _returns(batch: BatchAssociation, volume: float) -> tuple[Ints, Floats]:
    """For the best pairs of an end and a later start: the misses between, and the log odds of one target."""
    graph = batch.graph_without_flow
    rows = batch.trajectories.rows
    detected = np.flatnonzero(rows.nodes != MISS)
    last = detected[last_rows(rows.tracks[detected])]
    ends = batch.trajectories.filtered.rows(last)
    first_scans = graph.nodes.scans[rows.first_nodes]
    later_starts = max(batch.later_start_count, 1)
    log_birth = np.log(later_starts / graph.scan_count / volume)
    found = [(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))]
    waiting = ends.rows(slice(0))
    for scan in range(1, graph.scan_count):
        waiting = waiting.rows(np.flatnonzero(scan - rows.scans[last[waiting.owners]] <= _LONGEST_HIDING))
        waiting = graph.survivors(
            scan, join_beliefs([waiting, ends.rows(np.flatnonzero(rows.scans[last] == scan - 1))])
        )
        gaps = scan - 1 - rows.scans[last[waiting.owners]]
        begun = np.flatnonzero(first_scans == scan)
        if len(begun) and gaps.any():
            nodes = rows.first_nodes[begun] - graph.nodes_by_scan[scan].start
            chances = (gaps > 0) / np.maximum(gaps * (gaps + 1), 1)  # the law 1 / (k (k + 1)) sums to 1
            expected = graph.expected_detections(scan, waiting)
            pairs = gate_gaussians(
                graph.scan_of_nodes(scan).with_only(nodes),
                expected,
                chances,
                log_birth + 1,
                graph.degrees_of_freedom,
            )
            starts = detections_of(pairs)
            log_odds = np.log(pairs.shares) + pairs.log_explained[starts] - log_birth
            found.append((waiting.owners[pairs.sources], begun[starts], log_odds))
    old, new, log_odds = map(np.concatenate, zip(*found, strict=True))
    is_chosen = best_matching(old, new, log_odds, rows.track_count)[old] == new
    return (first_scans[new] - 1 - rows.scans[last[old]])[is_chosen], log_odds[is_chosen]
