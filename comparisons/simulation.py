"""Draw a scenario's truth, and what its sensor reports."""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from os import PathLike

import numpy as np
import pandas as pd

from comparisons.scenarios import Scenario, load_scenario
from comparisons.scenarios.reports import reported
from comparisons.scenarios.truth import Truth
from cphd import InputError, Model
from cphd.files.scans import DetectionSeries
from cphd.files.sensor_scans import scheduled
from cphd.files.times import number_labels
from cphd.limits import MAX_DETECTIONS, MAX_DETECTIONS_PER_SCAN
from cphd.models.world import NO_SENSOR, World
from cphd.numerics.arrays import Bools, Floats, Ints
from cphd.result import on_earth


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """One draw of a scenario. The lists have an array for each scan; a parent of 0 is none."""

    model: Model
    scans: DetectionSeries
    truth_states: list[Floats]
    truth_ids: list[Ints]
    truth_parents: list[Ints]
    _detected: list[Ints] = field(default_factory=list)  # in each look, each target's row, or -1

    @cached_property
    def detections(self) -> pd.DataFrame:
        """Columns time and the sensor's. Only with [sensors] does an empty look have a row."""
        return self.scans.to_frame(self.model, mark_empty=bool(self.model.sensors))

    @cached_property
    def truth(self) -> pd.DataFrame:
        """Columns time, id, parent and the state's."""
        parents, states = np.concatenate(self.truth_parents), np.concatenate(self.truth_states)
        return pd.DataFrame(
            {
                "time": np.repeat(self.scans.labels[self.scans.firsts], [len(ids) for ids in self.truth_ids]),
                "id": np.concatenate(self.truth_ids),
                "parent": pd.arrays.IntegerArray(parents, mask=parents == 0),
                **dict(zip(self.model.state_columns, states.T, strict=True)),
                **on_earth(World(self.model), states),
            }
        )


def simulate(
    scenario: Scenario | Model | str | PathLike[str], *, rng: np.random.Generator | int
) -> Simulation:
    """Draw truth and detections from a scenario, its name or file, or a model that has `time.end`.

    Truth is drawn first, then its detections, then clutter, so that with one seed a change of sensor
    keeps the truth, and a change of clutter keeps the targets' detections too.
    """
    if isinstance(scenario, Model):
        scenario = Scenario.from_model(scenario)
    elif not isinstance(scenario, Scenario):
        scenario = load_scenario(scenario)
    if isinstance(rng, int) and rng < 0:
        raise InputError(f"The seed is {rng}; give a whole number, 0 or more.")
    world, generator = World(scenario.model), np.random.default_rng(rng)
    for view in world.views:
        if view.sensing.log_likelihood is not None and view.sensing.sampler is None:
            raise InputError(
                f"{view.key}.sampler: is needed to simulate the noise of {view.key}.log_likelihood; add it."
            )
    truth = scenario._draw_truth(world, generator)
    if world.report_rate:
        truth, points, detected = reported(world, truth, generator)
        scans = DetectionSeries(
            truth.times, points, truth.times, sensors=np.zeros(len(points), np.int64) if world.names else None
        )
    else:
        scans, detected = _looks(world, truth, generator)
    return Simulation(
        scenario.model, scans, list(truth.states), list(truth.ids), list(truth.parents), detected
    )


def _looks(world: World, truth: Truth, rng: np.random.Generator) -> tuple[DetectionSeries, list[Ints]]:
    """A sensor with no schedule looks at every scan."""
    due = scheduled(world, truth.times) | [
        view.sensor.schedule is None or not world.clock.regular for view in world.views
    ]
    looks = {
        (scan, NO_SENSOR): (np.empty((0, world.width)), np.full(len(truth.ids[scan]), -1))
        for scan in np.flatnonzero(~due.any(axis=1)).tolist()
    }
    for sensor, view in enumerate(world.views):
        if own := np.flatnonzero(due[:, sensor]).tolist():
            part = Truth._make([truth.times[own], *([field[scan] for scan in own] for field in truth[1:])])
            for scan, points, rows in zip(own, *_sense(view, part, rng), strict=True):
                looks[scan, sensor] = world.padded(points), rows
    scans, sensors = np.array(order := sorted(looks)).T
    times, labels = truth.times[scans], number_labels(truth.times)[scans]
    found = DetectionSeries(
        times, [looks[key][0] for key in order], labels, sensors=sensors if world.names else None
    )
    return found, [looks[key][1] for key in order]


def _sense(world: World, truth: Truth, rng: np.random.Generator) -> tuple[list[Floats], list[Ints]]:
    rate, count = world.clutter.rate, len(truth.times)
    if rate > MAX_DETECTIONS_PER_SCAN or rate * count > MAX_DETECTIONS:
        raise InputError(
            f"clutter.rate: {rate:g} in each of {count:,} scans is past the limits of "
            f"{MAX_DETECTIONS_PER_SCAN:,} detections a scan and {MAX_DETECTIONS:,} in all; lower it."
        )
    detections = _detect(world, truth, rng)
    clutter_ends = np.cumsum(rng.poisson(rate, count))
    clutter = _split(world.clutter.sample(int(clutter_ends[-1]), rng), clutter_ends)
    scans, detected = [], []
    for (seen, own), false in zip(detections, clutter, strict=True):
        points, rows = np.concatenate([own, false]), np.full(len(seen), -1)
        # Sorted as the file reader sorts: order tells nothing, and saved detections give the same run.
        order = np.lexsort(points.T[::-1])
        rows[seen] = order.argsort()[: len(own)]
        scans.append(points.take(order, axis=0))
        detected.append(rows)
    return scans, detected


def _detect(world: World, truth: Truth, rng: np.random.Generator) -> list[tuple[Bools, Floats]]:
    def look(states: Floats, time: float) -> tuple[Bools, Floats]:
        detected = rng.random(len(states)) < world.detection(states, time)
        return detected, world.sensing.sample(states[detected], time, rng)

    if world.sensing.matrix is None or world.detection.constant is None:
        return [look(*scan) for scan in zip(truth.states, truth.times.tolist(), strict=True)]
    # Nothing depends on the time, so one call serves all scans.
    detected, points = look(np.concatenate(truth.states), 0.0)
    ends = np.cumsum([len(states) for states in truth.states])
    return list(
        zip(
            _split(detected, ends),
            _split(points, np.searchsorted(np.flatnonzero(detected), ends)),
            strict=True,
        )
    )


def _split(rows: np.ndarray, ends: Ints) -> list[np.ndarray]:
    return [rows[first:last] for first, last in pairwise([0, *ends.tolist()])]
