"""The nodes of the detection graph: the detections that might belong to a target."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cphd.estimates.records import FilterRecord
from cphd.models.compiled import CompiledModel
from cphd.models.scan_model import ScanModel
from cphd.numerics.arrays import Floats, Ints
from cphd.numerics.records import concatenate_rows, take_rows
from cphd.recursion.one_point import initiate_states
from cphd.tracking.beliefs import Beliefs

_JUST_POSSIBLE = 1e-300  # the weight of a detection that the filter ignored, but which is kept


class Nodes(NamedTuple):
    """In order of time."""

    scans: Ints  # (n,)
    detections: Ints  # (n,), counted through the whole run
    points: Floats  # (n, m), padded to the width of the widest sensor
    weights: Floats  # (n,), the filter's probability that a target gave it
    means: Floats  # (n, d), and that target's state
    covariances: Floats  # (n, d, d)
    log_newborn: Floats  # (n,), the intensity of detections of uniform births there
    log_clutter: Floats  # (n,), and that of false detections
    features: Floats  # (n, f), perhaps with no columns
    noises: Floats  # (n, m, m), padded likewise: its own covariance, with NaN for the sensor's

    def beliefs(self) -> Beliefs:
        """Owned by the nodes' own numbers."""
        return Beliefs(np.arange(len(self.scans)), self.weights, self.means, self.covariances)


def nodes_of(
    compiled: CompiledModel,
    scan_models: Sequence[ScanModel],
    records: Sequence[FilterRecord],
    features: Floats | None,
    first_scan: int,
    first_detection: int,
) -> Nodes:
    """The detections of consecutive scans, except those that the filter found no target could have given.

    Scans are numbered from `first_scan`, and detections from `first_detection`. `features` start there too.
    """
    posteriors = concatenate_rows([record.detection_posteriors for record in records])
    count = len(posteriors.weights)
    sizes = [len(scan_model.detections) for scan_model in scan_models]
    nodes = Nodes(
        scans=np.repeat(first_scan + np.arange(len(sizes)), sizes),
        detections=first_detection + np.arange(count),
        points=np.concatenate([compiled.padded(scan_model.detections) for scan_model in scan_models]),
        weights=posteriors.weights,
        means=posteriors.means,
        covariances=posteriors.covariances,
        log_newborn=np.full(count, -np.inf),
        log_clutter=np.empty(count),
        features=np.empty((count, 0)) if features is None else features[:count],
        noises=np.full((count, compiled.detection_width, compiled.detection_width), np.nan),
    )
    start = 0
    for scan_model, record, size in zip(scan_models, records, sizes, strict=True):
        rows = slice(start, start + size)
        start += size
        clutter = scan_model.with_clutter_times(record.clutter_factor).clutter
        nodes.log_clutter[rows] = clutter.finite_log_intensity(scan_model.detections)
        if scan_model.row_noises is not None:
            nodes.noises[rows] = scan_model.row_noises
        if len(record.log_newborn):
            nodes.log_newborn[rows] = record.log_newborn
        can_hide = scan_model.detection_probability.constant is None or compiled.is_closed
        if scan_model.sensor.locates_position and can_hide:
            _keep_ignored(take_rows(nodes, rows), scan_model, compiled)
    return take_rows(nodes, np.flatnonzero(nodes.weights > 0))


def _keep_ignored(nodes: Nodes, scan_model: ScanModel, compiled: CompiledModel) -> None:
    """Where targets can hide, the filter may have let one go, so what it ignored gets a state too.

    In place.
    """
    ignored = np.flatnonzero(nodes.weights == 0)
    if not len(ignored):
        return
    prior = compiled.unseen_prior(scan_model.sensor)
    states = initiate_states(scan_model.with_only(ignored), prior)
    nodes.weights[ignored] = _JUST_POSSIBLE
    nodes.means[ignored] = states.means
    nodes.covariances[ignored] = states.covariances
