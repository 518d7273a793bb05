"""Decide which rows of two tables belong to the same scan, with no model to say what the step is."""

from dataclasses import dataclass

import numpy as np

from comparisons.metrics.matching import Indices, Points
from cphd.errors import InputError
from cphd.limits import MAX_SCANS
from cphd.models.clock import JITTER

_ROUNDING = 1e-14  # relative: times this close differ only by float arithmetic
_FEW_TIMES = 5  # fewer whole-number times than this are no evidence of a step with jitter around it


@dataclass(frozen=True)
class Alignment:
    """Scan numbers from 0 for the rows of both tables. Numbers that neither uses are empty scans."""

    estimates: Indices
    truth: Indices
    step: float | None  # None: the times lie on no regular grid
    spread: float  # the largest difference between times taken as one scan


def align(estimates: Points, truth: Points, step: float | None = None) -> Alignment:
    """Put the rows' times on a regular grid if they fit one; else pair up times that nearly agree."""
    times, row_time = np.unique(np.concatenate([estimates, truth]), return_inverse=True)
    rounding = _ROUNDING * np.abs(times).max()
    if step is not None:
        scans = _grid(times, step, JITTER, refit=False)
        if scans is None:
            raise InputError(
                f"The times do not lie within {JITTER:g} steps of a grid of step {step:g} with at most "
                f"{MAX_SCANS:,} scans; correct the step, or leave it out to take the times as they are."
            )
    else:
        scans, step = _infer(times, [_distinct(own, rounding) for own in (estimates, truth)], rounding)
    first = np.searchsorted(scans, scans)
    spread = float((times - times[first]).max())
    rows = scans[row_time]
    return Alignment(
        estimates=rows[: len(estimates)],
        truth=rows[len(estimates) :],
        step=step,
        spread=spread if spread > rounding else 0.0,
    )


def _distinct(times: Points, rounding: float) -> Points:
    times = np.unique(times)
    return times[np.diff(times, prepend=-np.inf) > rounding]


def _infer(times: Points, tables: list[Points], rounding: float) -> tuple[Indices, float | None]:
    """The scan number of each of the sorted times, and the step if they fit a grid."""
    gaps = [np.diff(own) for own in tables if len(own) > 1]
    are_few_and_whole = max(map(len, tables)) < _FEW_TIMES and bool((times == times.round()).all())
    exact = not gaps or are_few_and_whole  # then no jitter is allowed
    if exact and len(times) > 1:
        gaps = [np.diff(_distinct(times, rounding))]
    gaps = [own for own in gaps if len(own)]
    if not gaps:
        return np.zeros(len(times), dtype=np.intp), None
    # The lower median: a grid is believed only if half the gaps are single steps.
    step = min(float(np.quantile(own, 0.5, method="lower")) for own in gaps)
    all_gaps = np.concatenate(gaps)
    step = float(all_gaps[np.abs(all_gaps / step - 1) < 0.5].mean())
    scans = _grid(times, step, 1e-6 if exact else JITTER, refit=True)
    if scans is not None and all(np.diff(scans[np.searchsorted(times, own)]).all() for own in tables):
        return scans, step
    tolerance = max(rounding, JITTER * float(all_gaps.min()))
    return np.cumsum(np.diff(times, prepend=times[0]) > tolerance), None


def _grid(times: Points, step: float, jitter: float, *, refit: bool) -> Indices | None:
    """Scan numbers of sorted times, or None if they do not fit. Counting gap by gap lets no error grow."""
    elapsed = (times - times[0]) / step
    scans = np.cumsum(np.diff(elapsed, prepend=0).round())
    if scans[-1] >= MAX_SCANS:
        return None
    slope = np.polyfit(scans, elapsed, 1)[0] if refit and scans[-1] else 1.0
    # A band of jitter either side, and a little more since the slope is only fitted.
    return scans.astype(np.intp) if np.ptp(elapsed - slope * scans) <= 2.5 * jitter else None
