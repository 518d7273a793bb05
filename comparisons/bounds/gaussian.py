"""The known-association bound by the Kalman filter and the Rauch-Tung-Striebel smoother."""

import numpy as np

from comparisons.bounds.associations import BoundStates, KnownAssociations, source_of
from cphd.models.compiled import CompiledModel
from cphd.models.scan_model import ScanModel
from cphd.numerics.arrays import Floats
from cphd.numerics.gaussians import Gaussians, Moments, TransformedMoments, collapse
from cphd.numerics.records import concatenate_rows, take_rows
from cphd.numerics.rts import smooth_backwards
from cphd.recursion.kalman import predict_detections, predict_states, update_states
from cphd.recursion.one_point import initiate_states


def gaussian_bound(compiled: CompiledModel, known: KnownAssociations) -> BoundStates:
    """The arrays here have a row for each target at each scan."""
    width = len(compiled.columns)
    count = sum(map(len, known.ids))
    states = Moments(np.zeros((count, width)), np.tile(np.eye(width), (count, 1, 1)))
    predicted = TransformedMoments(states.means.copy(), states.covariances.copy(), states.covariances.copy())
    earlier = np.full(count, -1)  # the same target's row a scan before
    row_before: dict[int, int] = {}  # by id, of the targets that had a state at the scan before
    rows_with_states = []
    first_row = 0
    for scan, scan_model in enumerate(known.scans.scan_models(compiled)):
        ids = known.ids[scan]
        detections = known.detections[scan].copy()
        rows = first_row + np.arange(len(ids))
        first_row += len(ids)

        earlier[rows] = [row_before.get(target, -1) for target in ids.tolist()]
        has_state = earlier[rows] >= 0
        going_on = rows[has_state]
        prior = predict_states(scan_model.dynamics.survivor, take_rows(states, earlier[going_on]))
        predicted.means[going_on] = states.means[going_on] = prior.means
        predicted.covariances[going_on] = states.covariances[going_on] = prior.covariances
        predicted.crosses[going_on] = prior.crosses

        for target in np.flatnonzero(~has_state):
            parent_row = row_before.get(known.parents[scan][target])
            if parent_row is not None and compiled.model.spawn:
                start = _daughter(scan_model, take_rows(states, np.array([parent_row])))
            else:
                start = _gaussian_birth(
                    compiled, scan_model, known.states[scan][target], is_first_scan=scan == 0
                )
            if start is None and detections[target] >= 0 and scan_model.sensor in compiled.birth_sensors:
                own = scan_model.with_only(detections[target, None])
                start = initiate_states(own, compiled.unseen_prior(scan_model.sensor))
                detections[target] = -1  # it must not count twice
            if start is not None:
                states.means[rows[target]] = start.means[0]
                states.covariances[rows[target]] = start.covariances[0]
                has_state[target] = True

        priors = take_rows(states, rows)
        expected = predict_detections(scan_model, priors)
        updated = update_states(scan_model, priors, expected, scan_model.detections, detections)
        states.means[rows] = updated.means
        states.covariances[rows] = updated.covariances
        row_before = dict(zip(ids[has_state].tolist(), rows[has_state].tolist(), strict=True))
        rows_with_states.append(rows[has_state])

    filtered = [states.means[rows] for rows in rows_with_states]
    smooth_backwards(states.means, states.covariances, earlier, predicted)
    return BoundStates(filtered, smoothed=[states.means[rows] for rows in rows_with_states])


def _daughter(scan_model: ScanModel, parent: Moments) -> Gaussians | None:
    """One Gaussian for all the spawn components."""
    dynamics = scan_model.dynamics
    parts = concatenate_rows([predict_states(transition, parent) for transition in dynamics.daughters])
    one_group = np.zeros(len(dynamics.daughters), np.int64)
    return collapse(one_group, 1, dynamics.daughter_shares, parts.means, parts.covariances)


def _gaussian_birth(
    compiled: CompiledModel, scan_model: ScanModel, true_state: Floats, is_first_scan: bool
) -> Gaussians | None:
    source = source_of(compiled, scan_model, true_state, is_first_scan)
    if source is None:
        return None
    prior = Moments(source.prior.mean[None], source.prior.covariance[None])
    return predict_states(scan_model.dynamics.survivor, prior) if source.is_initial else prior
