"""Reasons not to trust a run's tracks."""

import warnings

import numpy as np

from cphd.errors import TrackingWarning, UnstartedTargetWarning
from cphd.estimates.records import FilterRecord
from cphd.files.scans import DetectionSeries
from cphd.models.world import World
from cphd.numerics.angles import wrap
from cphd.recursion.kalman import moved, probes
from cphd.tracks.leftovers import misfit, straight_trail, unused
from cphd.tracks.records import Tracks

# Hindsight rightly drops some of what the filter believed, but not this part of it, nor so many detections.
_LEAST_EXPLAINED, _NOTABLE = 0.6, 8
_MOST_CURVATURE = 0.2  # of a predicted detection's variance; a smooth sensor stays below a hundredth
_SAMPLE = 20  # scans, and estimates in each


def shortfall(records: list[FilterRecord], tracks: Tracks) -> str | None:
    """A sentence, if the tracks explain far fewer detections than the filter did."""
    ours, filtered = (
        (tracks.detections >= 0).sum(),
        sum(record.detection_posteriors.weights.sum() for record in records),
    )
    if ours >= _LEAST_EXPLAINED * filtered or filtered - ours < _NOTABLE:
        return None
    return f"they explain {ours:,} detections, where the filter took about {filtered:,.0f} for targets"


def curvature(world: World, records: list[FilterRecord]) -> float:
    """The typical part of an estimate's next detection that no straight line through its spread explains."""
    return max(_curvature(view, records) for view in world.views)


def _curvature(world: World, records: list[FilterRecord]) -> float:
    sensing, shares = world.sensing, []
    for scan in [record.scan for record in records if len(record.scan.ids)][:: 1 + len(records) // _SAMPLE]:
        predicted = moved(world.one_step.moves[0], scan.states[:_SAMPLE], scan.covariances[:_SAMPLE])
        for states in probes(predicted.means, predicted.covariances):
            values = sensing.measure(states, scan.time)
            values = wrap(values - values[0], sensing.periods)
            values, states = values - values.mean(axis=0), states - states.mean(axis=0)
            residuals = values - states @ np.linalg.lstsq(states, values)[0]
            variances = values.var(axis=0) + np.diag(sensing.covariance)
            shares.append((residuals.var(axis=0) / np.maximum(variances, 1e-300)).max())
    return float(np.median(shares)) if shares else 0.0


def warn_of_doubts(world: World, scans: DetectionSeries, records: list[FilterRecord], tracks: Tracks) -> None:
    cure = "check the model's noise levels"
    reason = shortfall(records, tracks)
    if records[0].scan.effective_sample_size is not None:
        cure += ", or use more particles"
    elif world.nonlinear_parts() and not world.locates and curvature(world, records) > _MOST_CURVATURE:
        reason = "the sensor is far from linear across a target's uncertainty, which Gaussians cannot follow"
        cure = "run this model on particles (ParticleCPHD, or the smc backend)"
    if reason:
        warnings.warn(f"the tracks are doubtful: {reason}; {cure}", TrackingWarning, stacklevel=6)
        return
    for message in (
        many := [
            *unused(world, scans, tracks),
            *(() if world.several or world.report_rate else misfit(scans, records, tracks)),
        ]
    ):
        warnings.warn(message, TrackingWarning, stacklevel=6)
    for message in () if many else straight_trail(world, scans, tracks):
        warnings.warn(message, UnstartedTargetWarning, stacklevel=6)
