"""Draw a scenario's truth, and what its sensor reports."""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from os import PathLike
from typing import NamedTuple

import numpy as np
import pandas as pd

from comparisons.scenarios import Scenario, load_scenario
from comparisons.scenarios.reports import reported
from comparisons.scenarios.truth import Truth
from cphd import InputError, Model
from cphd.files.scans import DetectionSeries
from cphd.files.sensor_scans import scheduled
from cphd.limits import MAX_DETECTIONS, MAX_DETECTIONS_PER_SCAN
from cphd.models.compiled import CompiledModel, compile_model
from cphd.models.scan_model import NO_SENSOR
from cphd.models.sensor_model import SensorModel
from cphd.numerics.arrays import Bools, Floats, Ints
from cphd.result import on_earth
from cphd.tables.times import number_labels


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """One draw of a scenario's truth and detections, which `simulate` returns.

    The lists have an array for each time, with a row for each of the n targets that exist then.

    Attributes
    ----------
    model : Model
        The model from which it was drawn.
    scans : DetectionSeries
        The detections of every scan, the empty ones too. `Filter.run` and `Filter.fit` take this as it is.
    truth_states : list of ndarray, shape (n, d)
        The true states, in the order and units of the model's `state_columns`.
    truth_ids : list of ndarray of int, shape (n,)
        The targets' ids.
    truth_parents : list of ndarray of int, shape (n,)
        The id of each one's parent, or 0.
    """

    model: Model
    scans: DetectionSeries
    truth_states: list[Floats]
    truth_ids: list[Ints]
    truth_parents: list[Ints]
    _detected: list[Ints] = field(default_factory=list)  # in each sensor's scan, each target's row, or -1
    _mode_probabilities: Floats | None = None  # (rows of the truth, K)

    @cached_property
    def detections(self) -> pd.DataFrame:
        """The detections as a table: time, the sensor's name if it has one, and its columns.

        Only a named sensor's empty scan has a row, with no coordinates.
        """
        return self.scans.to_frame(self.model, mark_empty=bool(self.model.sensors))

    @cached_property
    def truth(self) -> pd.DataFrame:
        """The truth as a table: time, id, parent and the state; and any lat, lon or mode."""
        compiled = compile_model(self.model)
        modes = {}
        if self._mode_probabilities is not None:
            likeliest = compiled.modes.columns(self._mode_probabilities)["mode"]
            modes["mode"] = np.where(self._mode_probabilities.max(axis=1) == 1, likeliest, None)
        parents = np.concatenate(self.truth_parents)
        states = np.concatenate(self.truth_states)
        times = self.scans.labels[self.scans.first_scans]
        return pd.DataFrame(
            {
                "time": np.repeat(times, [len(ids) for ids in self.truth_ids]),
                "id": np.concatenate(self.truth_ids),
                "parent": pd.arrays.IntegerArray(parents, mask=parents == 0),
                **dict(zip(self.model.state_columns, states.T, strict=True)),
                **on_earth(compiled, states),
                **modes,
            }
        )


def simulate(
    scenario: Scenario | Model | str | PathLike[str], *, rng: np.random.Generator | int
) -> Simulation:
    """Draw true targets, and the detections that the sensors make of them.

    Truth is drawn first, then its detections, then clutter, so that with one seed a change of sensor keeps
    the truth, and a change of clutter keeps the targets' detections too.

    Parameters
    ----------
    scenario : Scenario, Model, str or path-like
        A scenario, its built-in name or its file; or a model that has ``time.end``.
    rng : int or Generator
        A seed, 0 or more, or a generator to draw from.

    Returns
    -------
    Simulation
        With the tables `truth` and `detections`.

    Raises
    ------
    InputError
        If the scenario cannot be loaded, has no end or is too large, or a sensor has a `log_likelihood` but
        no `sampler`.

    Examples
    --------
    >>> from comparisons import simulate
    >>> scene = simulate("paper", rng=0)
    >>> list(scene.detections.columns)
    ['time', 'x', 'y']
    >>> scene.truth["id"].nunique()  # two parents and five daughters
    7
    """
    if isinstance(scenario, Model):
        scenario = Scenario.from_model(scenario)
    elif not isinstance(scenario, Scenario):
        scenario = load_scenario(scenario)
    if isinstance(rng, int) and rng < 0:
        raise InputError(f"The seed is {rng}; give a whole number, 0 or more.")
    compiled = compile_model(scenario.model)
    generator = np.random.default_rng(rng)
    for sensor in compiled.sensors:
        if sensor.measurement.log_likelihood is not None and sensor.measurement.sampler is None:
            raise InputError(
                f"{sensor.key}.sampler: is needed to simulate the noise of {sensor.key}.log_likelihood; add "
                "it."
            )
    truth = scenario._draw_truth(compiled, generator)
    if compiled.report_rate:
        truth, points, detected = reported(compiled, truth, generator)
        scans = DetectionSeries(truth.times, points, truth.times)
    else:
        scans, detected = _scans(compiled, truth, generator)
    modes = compiled.modes
    states = list(map(modes.stripped, truth.states))
    probabilities = modes.probabilities(np.concatenate(truth.states)) if modes.names else None
    return Simulation(
        scenario.model, scans, states, list(truth.ids), list(truth.parents), detected, probabilities
    )


class _SimulatedScan(NamedTuple):
    points: Floats  # (n, m)
    detected: Ints  # (targets,), each one's row among the points, or -1


def _scans(
    compiled: CompiledModel, truth: Truth, rng: np.random.Generator
) -> tuple[DetectionSeries, list[Ints]]:
    """A sensor with no schedule makes a scan at every time."""
    is_always_due = [sensor.schedule is None or not compiled.clock.regular for sensor in compiled.sensors]
    is_due = scheduled(compiled, truth.times) | is_always_due
    found: dict[tuple[int, int], _SimulatedScan] = {}  # by the index of the time, and that of the sensor
    for step in np.flatnonzero(~is_due.any(axis=1)).tolist():
        no_points = np.empty((0, compiled.detection_width))
        found[step, NO_SENSOR] = _SimulatedScan(no_points, np.full(len(truth.ids[step]), -1))
    for sensor in compiled.sensors:
        steps = np.flatnonzero(is_due[:, sensor.index]).tolist()
        if steps:
            scans = _sense(sensor, truth.times[steps], [truth.states[step] for step in steps], rng)
            found |= {(step, sensor.index): scan for step, scan in zip(steps, scans, strict=True)}
    order = sorted(found)
    time_indices, sensor_indices = np.array(order).T
    series = DetectionSeries(
        times=truth.times[time_indices],
        points=[compiled.padded(found[key].points) for key in order],
        labels=number_labels(truth.times)[time_indices],
        sensors=sensor_indices if compiled.sensor_names else None,
    )
    return series, [found[key].detected for key in order]


def _sense(
    sensor: SensorModel, times: Floats, states: list[Floats], rng: np.random.Generator
) -> list[_SimulatedScan]:
    """One sensor's scans of the targets' states at these times."""
    rate = sensor.clutter.rate
    if rate > MAX_DETECTIONS_PER_SCAN or rate * len(times) > MAX_DETECTIONS:
        raise InputError(
            f"{sensor.clutter.key}.rate: {rate:g} in each of {len(times):,} scans is past the limits of "
            f"{MAX_DETECTIONS_PER_SCAN:,} detections a scan and {MAX_DETECTIONS:,} in all; lower it."
        )
    detections = _detect(sensor, times, states, rng)
    clutter_ends = np.cumsum(sensor.clutter.draw_counts(len(times), rng))
    clutter = _split(sensor.clutter.sample(int(clutter_ends[-1]), rng), clutter_ends)
    scans = []
    for (is_detected, true_points), false_points in zip(detections, clutter, strict=True):
        points = np.concatenate([true_points, false_points])
        # Sorted as the file reader sorts: order tells nothing, and saved detections give the same run.
        order = np.lexsort(points.T[::-1])
        detected = np.full(len(is_detected), -1)
        detected[is_detected] = order.argsort()[: len(true_points)]
        scans.append(_SimulatedScan(points.take(order, axis=0), detected))
    return scans


def _detect(
    sensor: SensorModel, times: Floats, states: list[Floats], rng: np.random.Generator
) -> list[tuple[Bools, Floats]]:
    """For each scan: which targets are detected, and their detections."""

    def detect(targets: Floats, time: float) -> tuple[Bools, Floats]:
        is_detected = rng.random(len(targets)) < sensor.detection_probability(targets, time)
        return is_detected, sensor.measurement.sample(targets[is_detected], time, rng)

    if not sensor.measurement.is_linear_gaussian or sensor.detection_probability.constant is None:
        return list(map(detect, states, times.tolist()))
    # Nothing depends on the time, so one call serves all scans.
    is_detected, points = detect(np.concatenate(states), 0.0)
    target_ends = np.cumsum([len(targets) for targets in states])
    point_ends = np.searchsorted(np.flatnonzero(is_detected), target_ends)
    return list(zip(_split(is_detected, target_ends), _split(points, point_ends), strict=True))


def _split(rows: np.ndarray, ends: Ints) -> list[np.ndarray]:
    return [rows[first:last] for first, last in pairwise([0, *ends.tolist()])]
