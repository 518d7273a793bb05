"""A model's tables fitted together as arrays and functions, from which each scan's model is made."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cphd.models.birth_intensity import Births, compile_births
from cphd.models.bounds import StateBounds
from cphd.models.by_mode import ByMode
from cphd.models.clock import Interval, Time
from cphd.models.dynamics import Dynamics, compile_transitions, standing_still
from cphd.models.earth import MapProjection
from cphd.models.measurement import TypicalNoise
from cphd.models.modes import Modes
from cphd.models.offspring import OffspringModel
from cphd.models.part import inside
from cphd.models.platform import RecordedPoses
from cphd.models.scan_model import NO_SENSOR, ScanModel
from cphd.models.sensor_model import SensorModel, compile_sensors, report_probability, shared_projection
from cphd.models.spawn import Division
from cphd.models.tables import ModelTables
from cphd.numerics.arrays import Floats, Ints
from cphd.numerics.cubature import cube_points
from cphd.numerics.gaussians import Gaussian

_TYPICAL_PLACES = 9  # in the region of uniform births
_MOST_DURATIONS = 1000  # whose dynamics are kept: bounds the memory of an endless stream


@dataclass(frozen=True, eq=False)
class CompiledModel:
    """What holds for a whole run. `compile_model` makes it, and `scan_model` resolves it for one scan."""

    model: ModelTables
    poses: RecordedPoses  # that the detections gave
    clock: Time
    columns: tuple[str, ...]  # of the state, as users see it
    modes: Modes  # inside the library, a state also has the columns of its mode
    position: Ints  # the state columns that make a position
    bounds: StateBounds
    projection: MapProjection | None  # if any sensor gives latitude and longitude
    sensors: tuple[SensorModel, ...]
    # The first that can place uniform births, or else the first. Pictures show its detections.
    primary_sensor: SensorModel
    initial: Births
    one_step: Dynamics  # its functions hold for one time only: to call them, take `step_from`

    def scan_model(
        self,
        previous_time: float,
        time: float,
        sensor_index: int,
        points: Floats | None = None,
        row_noises: Floats | None = None,
    ) -> ScanModel:
        """The model of one sensor's scan, with its detections if there are any yet."""
        dynamics = self.dynamics(previous_time, time)
        sensor = self.sensors[max(sensor_index, 0)]
        detection_probability = sensor.detection_probability
        noise = self.typical_noise(sensor, time)
        clutter = sensor.clutter
        if sensor.measurement.noise_std is not None:
            clutter = clutter.beside_noise(noise.covariance)
        if sensor_index == NO_SENSOR:
            detection_probability = sensor.constant_probability(0.0)
            clutter = clutter.over(0)
        elif sensor.report_rate:
            steps = dynamics.interval.steps
            detection_probability = sensor.constant_probability(report_probability(sensor.report_rate, steps))
            clutter = clutter.over(steps)
        detections = np.empty((0, clutter.width)) if points is None else sensor.own_columns(points)
        return ScanModel(
            previous_time,
            time,
            dynamics,
            sensor,
            detection_probability,
            clutter,
            detections,
            noise,
            row_noises,
        )

    def scan_models(
        self,
        previous_time: float,
        times: Sequence[float],
        sensor_indices: Sequence[int],
    ) -> list[ScanModel]:
        """The models of consecutive scans, the first of which follows `previous_time`; with no detections."""
        return list(map(self.scan_model, [previous_time, *times], times, sensor_indices))

    def dynamics(self, previous_time: float, time: float) -> Dynamics:
        """What happens between consecutive scans at these times."""
        if time == previous_time:
            return self._no_step
        interval = self.clock.interval(previous_time, time)
        if interval.steps == 1:
            return self.step_from(previous_time)
        interval = interval._replace(held=self.one_step.interval.held)
        if self.one_step.depends_on_time:
            return self._dynamics_over(interval)
        # Time stamps have a finite resolution, so the same durations recur.
        known = self._dynamics_by_duration
        if interval.duration not in known:
            if len(known) >= _MOST_DURATIONS:
                known.clear()
            known[interval.duration] = self._dynamics_over(interval._replace(start=0.0))
        return known[interval.duration]

    @cached_property
    def _dynamics_by_duration(self) -> dict[float, Dynamics]:
        return {}

    def step_from(self, time: float) -> Dynamics:
        """What happens in one step of the clock that begins at this time."""
        if not self.one_step.depends_on_time:
            return self.one_step
        return self._dynamics_over(self.one_step.interval._replace(start=time))

    def _dynamics_over(self, interval: Interval) -> Dynamics:
        births = self.one_step.births
        if interval.steps != 1:
            births = births.over(min(interval.steps, self.mean_life))  # earlier ones would have died
        return replace(
            self.one_step,
            interval=interval,
            transitions=compile_transitions(self.model, interval),
            births=births,
        )

    @property
    def mean_life(self) -> float:
        """In steps; infinite unless survival is one number below 1."""
        survival = self.model.motion.survival_probability
        return 1 / (1 - survival) if isinstance(survival, float) and survival < 1 else np.inf

    def typical_noise(self, sensor: SensorModel, time: float) -> TypicalNoise:
        """If a sensor's noise depends on the state, its median over the places where targets start."""
        measurement = sensor.measurement
        if measurement.noise_std is None:
            return self._constant_noises[sensor.index]
        states = [self.initial.gaussian.means, self.one_step.births.gaussian.means]
        primary = self.primary_sensor
        if self.has_uniform_birth and primary.clutter.region is not None:
            points = primary.clutter.region.at(cube_points(_TYPICAL_PLACES, primary.clutter.width))
            states.append(primary.states_at(points, self.unseen_prior(primary).mean, time))
        noises = measurement.noises(np.concatenate(states), time)
        return TypicalNoise.of(np.median(noises, axis=0) if len(noises) else measurement.covariance)

    @cached_property
    def _constant_noises(self) -> list[TypicalNoise]:
        return [TypicalNoise.of(sensor.measurement.covariance) for sensor in self.sensors]

    @cached_property
    def _no_step(self) -> Dynamics:
        return standing_still(self.one_step)

    @property
    def width(self) -> int:
        """The number of a state's columns, with those of its mode."""
        return self.primary_sensor.state_width

    @property
    def sensor_names(self) -> tuple[str, ...]:
        """As the user's tables have them; empty for a model with [sensor]."""
        return tuple(self.model.sensors or ())

    @property
    def report_rate(self) -> float | None:
        """The reports of one target in one step, if targets report at their own times to a lone sensor."""
        return self.primary_sensor.report_rate

    @property
    def division(self) -> Division | None:
        """The model's spawning, if a mother is replaced by two daughters."""
        return self.model.spawn if isinstance(self.model.spawn, Division) else None

    @cached_property
    def detection_width(self) -> int:
        """The columns of the widest sensor, to which the detections of a run are padded."""
        return max(len(sensor.measurement.columns) for sensor in self.sensors)

    def padded(self, points: Floats) -> Floats:
        """One sensor's points (n, m), with columns of zeros up to `detection_width`."""
        lacking = self.detection_width - points.shape[1]
        return np.pad(points, ((0, 0), (0, lacking))) if lacking else points

    @property
    def locates_position(self) -> bool:
        """Whether every detection, by any sensor, fixes a position."""
        return all(sensor.locates_position for sensor in self.sensors)

    @property
    def measures_position(self) -> bool:
        """Whether all detections come from one sensor, and are positions plus noise."""
        return len(self.sensors) == 1 and self.primary_sensor.measures_position

    @property
    def has_nonlinear_sensor(self) -> bool:
        return any(sensor.measurement.matrix is None for sensor in self.sensors)

    @property
    def has_one_full_scan_per_time(self) -> bool:
        """Whether one sensor looks for all targets at once, so that consecutive scans are alike."""
        return len(self.sensors) == 1 and not self.report_rate

    @property
    def has_constant_probabilities(self) -> bool:
        """Whether survival, spawning and detection are the same for every state."""
        detection = [sensor.detection_probability.constant for sensor in self.sensors]
        return self.one_step.offspring.is_constant and None not in detection

    @property
    def is_closed(self) -> bool:
        """Whether no target is born, dies or divides, so that no track can end, however long it is missed."""
        survival = self.model.motion.survival_probability
        of_each_mode = survival.values.values() if isinstance(survival, ByMode) else [survival]
        is_immortal = all(each == 1 for each in of_each_mode) and not self.division
        return is_immortal and self.one_step.birth_count.mean == 0

    @property
    def has_hiding_modes(self) -> bool:
        """Whether a detection probability may depend on the mode."""
        return self.modes.width > 0 and any(
            each.detection_probability.constant is None for each in self.sensors
        )

    @property
    def has_flat_probabilities(self) -> bool:
        """Whether they are the same for every state of one mode."""
        return self.one_step.offspring.is_flat and all(
            each.detection_probability.is_flat for each in self.sensors
        )

    @cached_property
    def is_linear_gaussian(self) -> bool:
        """Whether one target with known detections has exactly the Kalman filter's posterior."""
        has_other_parts = self.nonlinear_parts() or self.non_gaussian_parts() or self.has_varying_noise
        return self.has_constant_probabilities and not (
            has_other_parts or self.bounds.columns or self.modes.width
        )

    @property
    def has_varying_noise(self) -> bool:
        """Whether the noise of the motion or of any sensor depends on the state."""
        of_sensors = any(sensor.measurement.noise_std is not None for sensor in self.sensors)
        return of_sensors or any(each.varying_noise is not None for each in self.one_step.survivors)

    def nonlinear_parts(self) -> list[str]:
        """The keys of the parts that are not linear."""
        return [
            *(transition.key for transition in self.one_step.transitions if transition.affine is None),
            *(sensor.key for sensor in self.sensors if sensor.measurement.matrix is None),
        ]

    def non_gaussian_parts(self) -> list[str]:
        """The keys that give noise which is not Gaussian."""
        return [
            *(f"{transition.key}.sampler" for transition in self.one_step.transitions if transition.sampler),
            *(f"{sensor.key}.log_likelihood" for sensor in self.sensors if sensor.measurement.log_likelihood),
        ]

    @property
    def has_uniform_birth(self) -> bool:
        return bool(len(self.initial.uniform.weights) or len(self.one_step.births.uniform.weights))

    @cached_property
    def birth_sensors(self) -> list[SensorModel]:
        """The sensors whose clutter regions share the uniform births."""
        unseen = self.primary_sensor.unseen
        return [
            each for each in self.sensors if each.can_place_births and np.array_equal(each.unseen, unseen)
        ]

    def unseen_prior(self, sensor: SensorModel) -> Gaussian:
        """The state columns that this sensor does not see, over all new targets."""
        return self._unseen_priors[sensor.index]

    @cached_property
    def _unseen_priors(self) -> list[Gaussian]:
        return [self._pooled_over_new_targets(sensor.unseen) for sensor in self.sensors]

    def _pooled_over_new_targets(self, columns: Ints) -> Gaussian:
        """The moments of the births and initial targets in these columns, widened by a daughter's noise."""
        weights, means, covariances = [], [], []
        for births in (self.initial, self.one_step.births):
            weights.append(births.gaussian.weights)
            means.append(births.gaussian.means[:, columns])
            covariances.append(births.gaussian.covariances[:, columns[:, None], columns])
            if births.uniform.means.shape[1] == len(columns):  # or else they cover another sensor's columns
                weights.append(births.uniform.weights)
                means.append(births.uniform.means)
                covariances.append(births.uniform.covariances)
        shares = np.concatenate(weights)
        shares /= shares.sum() or 1.0
        mean = shares @ np.concatenate(means)
        offsets = np.concatenate(means) - mean
        about_mean = np.concatenate(covariances) + offsets[:, :, None] * offsets[:, None]
        covariance = np.einsum("n,nab->ab", shares, about_mean)
        for daughter in self.one_step.daughters:
            covariance += (
                daughter.share * daughter.switching.mean() * daughter.covariance[columns[:, None], columns]
            )
        return Gaussian(mean, covariance)


def compile_model(model: ModelTables, poses: RecordedPoses | None = None) -> CompiledModel:
    """Fit the parts together, for sensors at these poses. Where parts disagree, the error names the key."""
    with inside("motion"):
        bounds = model.motion._bounds
    projection = shared_projection(model)
    sensors = compile_sensors(model, projection, poses or {})
    primary = next((sensor for sensor in sensors if sensor.can_place_births), sensors[0])
    offspring = OffspringModel(model.motion, model.spawn, primary.context)
    initial = compile_births("initial", model.initial, model.state_columns, primary)
    births = compile_births("birth", model.birth, model.state_columns, primary)
    modes = model.motion._modes
    step = model.time.step
    interval = Interval(duration=step, steps=1.0, held=step if primary.report_rate else None)
    return CompiledModel(
        model=model,
        poses=poses or {},
        clock=model._clock,
        columns=model.state_columns,
        position=model._position,
        bounds=bounds,
        modes=modes,
        projection=projection,
        sensors=sensors,
        primary_sensor=primary,
        initial=initial,
        one_step=Dynamics(interval, compile_transitions(model, interval), births, offspring, modes),
    )
