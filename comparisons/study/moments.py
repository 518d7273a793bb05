"""The scans at which the backends differ most, filtered again so that their intensities can be drawn."""

import warnings
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.ndimage import uniform_filter1d

from comparisons.backends import BACKENDS
from comparisons.study.plan import Plan
from comparisons.study.records import RunRecord
from cphd.models.compiled import compile_model

_LASTING = 5  # scans over which a difference is averaged, so that one scan's flicker of the count is not it
_ONSET = 0.7  # of the largest difference: its cause shows best where it first comes so near
_MOST_ROWS = 20_000  # of an intensity
_PREFIX = "moment_"


def with_moments(plan: Plan, records: list[RunRecord], pair: list[int], metric: str) -> Iterator[RunRecord]:
    """The records of the first world that change. `pair` are the filters to compare, the better one first."""
    chosen = _scans_of_widest_gaps(plan, records, pair, metric)
    for record in records:
        arrays = {name: array for name, array in record.arrays.items() if not name.startswith(_PREFIX)}
        if record.world == 0 and record.run in chosen:
            moment = _moment(plan, record.seed, chosen[record.run], sorted(pair))
            yield replace(record, arrays=arrays | moment)
        elif len(arrays) < len(record.arrays):  # chosen when there were other runs
            yield replace(record, arrays=arrays)


def _scans_of_widest_gaps(
    plan: Plan, records: list[RunRecord], pair: list[int], metric: str
) -> dict[int, int]:
    """A scan for each of up to three runs, at which one filter's lead over the other opens up."""
    usable = [
        record
        for record in records
        if record.world == 0 and not any(record.errors[number] for number in pair)
    ]
    if not usable or len(pair) != 2 or compile_model(plan.worlds[0].models[0]).report_rate:
        return {}
    scores = np.array([record.arrays["scores"][pair, :, record.metrics.index(metric)] for record in usable])
    leads = scores[:, 1] - scores[:, 0]  # (R, K), of the better filter
    if not plan.settings.has_truth:  # the score is then a log-likelihood, and higher is better
        leads = -leads
    lasting = uniform_filter1d(leads, _LASTING, mode="nearest")

    chosen: dict[int, int] = {}
    for sign in (1, -1, 1):  # where the better one leads most, where it trails most, and leads again
        gaps = np.minimum(sign * leads, sign * lasting)
        already_shown = [row for row, record in enumerate(usable) if record.run in chosen]
        gaps[already_shown] = 0
        if gaps.max() > 0:
            row = int(gaps.max(axis=1).argmax())
            is_wide = gaps[row] >= _ONSET * gaps.max()
            chosen[usable[row].run] = int(is_wide.argmax())
    return chosen


def _moment(plan: Plan, seed: int, scan: int, pair: list[int]) -> dict[str, np.ndarray]:
    """Both filters' intensities and estimates at one scan, in the first two position columns."""
    world = plan.worlds[0]
    case = world.case(seed)
    columns = world.entry.position_columns[:2]
    arrays = {"scan": np.array(scan), "filters": np.array(pair)}
    if case.truth:
        arrays["truth"] = case.truth.select(columns)[scan]
    for side, number in enumerate(pair):
        model = world.models[number]
        tracker = BACKENDS[world.entry.filters[number].backend](model, seed + 1)
        shown = [model.state_columns.index(c) for c in columns]
        with warnings.catch_warnings(action="ignore"):  # the run itself has reported them
            result = tracker.run(case.scans)
        intensity = result.intensity(case.scans.labels[case.scans.first_scans[scan]])
        stride = 1 + len(intensity.weights) // _MOST_ROWS
        rows = np.arange(0, len(intensity.weights), stride)
        arrays[f"estimates_{side}"] = result.history[scan].states[:, shown]
        arrays[f"weights_{side}"] = stride * intensity.weights[rows]
        arrays[f"places_{side}"] = intensity.states[rows][:, shown]
        if intensity.covariances is not None:
            arrays[f"spreads_{side}"] = intensity.covariances[rows][:, shown][:, :, shown]
    return {_PREFIX + name: array for name, array in arrays.items()}
