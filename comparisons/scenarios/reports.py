"""Targets that report at their own times, between the steps of a truth."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from comparisons.scenarios.truth import Truth
from cphd import InputError
from cphd.limits import MAX_SCANS
from cphd.models.compiled import CompiledModel
from cphd.numerics.arrays import Floats, Ints


class _Report(NamedTuple):
    """One time stamp. Each array has one row, or none."""

    states: Floats
    ids: Ints
    parents: Ints
    points: Floats


def reported(
    compiled: CompiledModel, truth: Truth, rng: np.random.Generator
) -> tuple[Truth, list[Floats], list[Ints]]:
    """The truth of each time stamp, which is its reporter alone; its point; and the reporter's row there.

    A state between two steps follows the motion, and takes its share of that step's noise.
    """
    sensor = compiled.primary_sensor
    rate = sensor.report_rate or 0.0
    if rate * sum(map(len, truth.ids)) + sensor.clutter.rate * len(truth.times) > MAX_SCANS:
        raise InputError(
            f"{sensor.key}.report_rate: this gives over {MAX_SCANS:,} time stamps; lower it, or time.end."
        )
    none = np.empty(0, np.int64)
    nothing = _Report(np.empty((0, compiled.width)), none, none, np.empty((0, compiled.detection_width)))
    reports = dict.fromkeys(truth.times[[0, -1]].tolist(), nothing)  # so that the run spans the whole truth
    for step, (earlier, later) in enumerate(pairwise(truth.times.tolist())):
        ids, before, after = np.intersect1d(truth.ids[step], truth.ids[step + 1], return_indices=True)
        starts = truth.states[step][before]
        parents = truth.parents[step][before]
        ends = truth.states[step + 1][after]
        modes = compiled.modes.of(ends)
        noises = ends - compiled.dynamics(earlier, later).means_in(modes, starts)
        for row in np.repeat(np.arange(len(ids)), rng.poisson(rate, len(ids))):
            share = rng.random()
            time = earlier + share * (later - earlier)
            state = (
                compiled.dynamics(earlier, time).means_in(modes[[row]], starts[[row]]) + share * noises[row]
            )
            compiled.bounds.enforce(state)
            reports[time] = _Report(
                state, ids[[row]], parents[[row]], sensor.measurement.sample(state, time, rng)
            )
        for point in sensor.clutter.sample(int(sensor.clutter.draw_counts(1, rng)[0]), rng):
            reports[rng.uniform(earlier, later)] = nothing._replace(points=point[None])
    times = sorted(reports)
    in_order = [reports[time] for time in times]
    reporters = Truth(
        np.array(times),
        [report.states for report in in_order],
        [report.ids for report in in_order],
        [report.parents for report in in_order],
    )
    return (
        reporters,
        [report.points for report in in_order],
        [np.zeros_like(report.ids) for report in in_order],
    )
