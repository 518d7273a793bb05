"""A model's parts fitted together as arrays and functions, for filters and simulators to run."""

import math
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from cphd.models.birth import Birth, GaussianBirth, UniformBirth
from cphd.models.clock import Interval
from cphd.models.clutter import ClutterModel
from cphd.models.earth import MapProjection, middle_of, outline
from cphd.models.move import Move
from cphd.models.offspring import OffspringModel
from cphd.models.part import MISSING, InvalidKeyError, inside
from cphd.models.profiles import ProfileContext, StateFunction
from cphd.models.sensors import GeodeticSensor
from cphd.models.spawn import Division
from cphd.models.tables import ModelTables
from cphd.numerics.arrays import Bools, Floats

NO_SENSOR = -1  # the sensor of a scan at which none looked
_NO_CLUTTER = 1e-12  # of the sensor's peak density: stands in for clutter where there is none
_CLUTTER_DEPTH = 20  # e^-20 of the background is too little to change any decision


class BirthComponents(NamedTuple):
    """Births of one kind. For uniform ones, the Gaussians are over the unseen state columns."""

    weights: Floats  # (b,), expected numbers
    means: Floats  # (b, d)
    covariances: Floats  # (b, d, d)
    single: Bools  # (b,), at most one target, rather than a Poisson number

    def over(self, steps: float) -> "BirthComponents":
        """The births of so many steps."""
        if steps == 1:
            return self
        at_least_one = 1 - (1 - np.minimum(self.weights, 1)) ** steps
        return self._replace(weights=np.where(self.single, at_least_one, self.weights * steps))


class Births(NamedTuple):
    gaussian: BirthComponents
    uniform: BirthComponents


@dataclass(frozen=True)
class Transition:
    """All that happens to targets between two scans."""

    interval: Interval
    moves: tuple[Move, ...]  # the survivor's, then a daughter's for each spawn component
    shares: Floats  # (components,), of daughters
    births: Births


class World:
    """Making one checks that the parts agree, and names the key where they do not.

    A look is one sensor's scan. `views` are this world as each sensor sees it, and differ only in what
    `_attach` sets. The world itself is attached to the first sensor that can place a uniform birth, or else
    the first.
    """

    locates: bool
    constant: bool
    _places_births: bool

    def __init__(self, model: ModelTables) -> None:
        self.model, self.clock, self.columns = model, model._clock, model.state_columns
        self.position = np.array(
            [self.columns.index(name) for name in model.motion.position_columns], np.int64
        )
        self.division = model.spawn if isinstance(model.spawn, Division) else None
        self.chart, self.names = _chart(model), tuple(model.sensors or ())
        self.several = len(self.names) > 1
        views = [(copy(self) if self.several else self)._attach(key) for key in model._sensors]
        self.leader = next((number for number, view in enumerate(views) if view._places_births), 0)
        if self.several:
            self._attach(views[self.leader].key)
        self.initial, self._birth = self._births("initial", model.initial), self._births("birth", model.birth)
        self.has_uniform_birth = bool(len(self.initial.uniform.weights) + len(self._birth.uniform.weights))
        self.one_step = self._transition(self._interval(model.time.step, 1.0))
        self.width, self.views = max(len(view.sensing.columns) for view in views), [self]
        if self.several:
            self.views = [copy(self)._attach(view.key) for view in views]
            for view in self.views:
                view.views = [view]
            self.locates, self.constant = all(v.locates for v in views), all(v.constant for v in views)
            self.planar = self.sees_position = False

    def _attach(self, key: str) -> Self:
        model, self.key = self.model, key
        self.sensor = model._sensors[key]
        self.report_rate, self.geodetic = self.sensor.report_rate, isinstance(self.sensor, GeodeticSensor)
        with inside(key):
            self.sensing = self.sensor._sensing(model.motion)
        with inside("clutter" if model.sensor else f"{key}.clutter"):
            self.clutter = ClutterModel(
                model.clutter or self.sensor.clutter, self.sensing, self.chart if self.geodetic else None
            )
        # The log intensity against which a mass is negligible: the clutter's, or far below the sensor's peak.
        variances = np.diag(self.sensing.covariance)
        no_clutter = float(np.log(_NO_CLUTTER) - np.log(variances[variances > 0]).sum() / 2)
        self.log_background = float(self.clutter.log_level) if self.clutter.rate else no_clutter
        self._space = ProfileContext(self.columns, model.motion.position_columns, self.sensing, self.chart)
        chance = -math.expm1(-self.report_rate) if self.report_rate else self.sensor.detection_probability
        assert chance is not None
        self.detection = StateFunction(f"{key}.detection_probability", chance, self._space)
        if not hasattr(self, "fertility"):
            self.fertility = OffspringModel(model.motion, model.spawn, self._space)
        self.unseen = tuple(i for i in range(len(self.columns)) if i not in self.sensing.seen)
        self.locates = self.sensing.locate is not None and set(self.position) <= set(self.sensing.seen)
        self._places_births = self.sensing.locate is not None and self.clutter.region is not None
        # Whether neighbours' moves can be compared.
        self.planar = self.locates and self.sensing.matrix is not None and not self.report_rate
        self.sees_position = np.array_equal(
            np.asarray(self.sensing.matrix), np.eye(len(self.columns))[self.position]
        )
        self.constant = self.fertility.constant and self.detection.constant is not None  # its probabilities
        return self

    @property
    def birthplaces(self) -> list["World"]:
        """The views whose regions share the uniform births."""
        return [view for view in self.views if view._places_births and view.unseen == self.unseen]

    def view(self, sensor: int, steps: float) -> "World":
        """For one look, so many steps after the last."""
        if sensor != NO_SENSOR and not self.report_rate:
            return self.views[sensor]
        view, steps = copy(self.views[max(sensor, 0)]), steps * (sensor != NO_SENSOR)
        view.detection = StateFunction(
            view.detection.key, -math.expm1(-(self.report_rate or 0.0) * steps), view._space
        )
        view.clutter, view.constant = view.clutter.over(steps), self.fertility.constant
        view.log_background += math.log(steps or 1.0)
        return view

    def own(self, points: Floats) -> Floats:
        """This view's columns, of points that are as wide as the widest sensor's."""
        return np.ascontiguousarray(points[:, : len(self.sensing.columns)]) if self.several else points

    def padded(self, points: Floats) -> Floats:
        return np.pad(points, ((0, 0), (0, self.width - points.shape[1]))) if self.several else points

    def transition(self, earlier: float, later: float) -> Transition:
        """What happens between looks at these times."""
        if later == earlier:
            return self.no_step
        interval = self.clock.interval(earlier, later)
        return self.one_step if interval.steps == 1 else self._transition(self._interval(*interval[:2]))

    @cached_property
    def no_step(self) -> Transition:
        """Between two sensors' looks at one time."""
        still = Move.linear(np.eye(len(self.columns)), np.zeros((len(self.columns),) * 2))
        moves = tuple(replace(still, mirrored=move.mirrored) for move in self.one_step.moves)
        none = Births(*(BirthComponents._make(field[:0] for field in arrivals) for arrivals in self._birth))
        return Transition(Interval(0.0, 0.0), moves, self.one_step.shares, none)

    def _interval(self, duration: float, steps: float) -> Interval:
        return Interval(duration, steps, self.clock.step if self.report_rate else None)

    def finite_log_clutter(self, points: Floats) -> Floats:
        """The clutter's log intensity, with a floor so that the odds against it are finite."""
        return np.maximum(self.clutter.log_intensity(points), self.log_background - _CLUTTER_DEPTH)

    def nonlinear_parts(self) -> list[str]:
        """The keys of the parts that are not linear."""
        keys = [*self._move_keys(), *(view.key for view in self.views)]
        linear = [
            *(move.affine for move in self.one_step.moves),
            *(view.sensing.matrix for view in self.views),
        ]
        return [key for key, matrix in zip(keys, linear, strict=True) if matrix is None]

    @cached_property
    def linear_gaussian(self) -> bool:
        """Whether one target with known detections has exactly the Kalman filter's posterior."""
        return self.constant and not (self.nonlinear_parts() or self.non_gaussian_parts())

    @cached_property
    def usual_unseen(self) -> tuple[Floats, Floats]:
        """The mean and covariance of the state columns that the sensor does not see, over all new targets."""
        unseen, parts = list(self.unseen), []
        for gaussian, uniform in (self.initial, self._birth):
            if uniform.means.shape[1] != len(unseen):  # another sensor's
                uniform = _arrivals(self.key, (), UniformBirth, tuple(self.columns[i] for i in unseen))
            parts += [
                (gaussian.weights, gaussian.means[:, unseen], gaussian.covariances[:, unseen][:, :, unseen]),
                uniform[:3],
            ]
        weights, means, covariances = map(np.concatenate, zip(*parts, strict=True))
        shares = weights / (weights.sum() or 1.0)
        offsets = means - shares @ means
        spreads = covariances + offsets[:, :, None] * offsets[:, None]
        kicks = sum(
            s * m.covariance for s, m in zip(self.one_step.shares, self.one_step.moves[1:], strict=True)
        )
        return shares @ means, np.einsum("n,nab->ab", shares, spreads) + (
            kicks + 0 * self.one_step.moves[0].covariance
        )[unseen][:, unseen]

    def non_gaussian_parts(self) -> list[str]:
        """The keys that give noise which is not Gaussian."""
        keys = [
            *(f"{key}.sampler" for key in self._move_keys()),
            *(f"{view.key}.log_likelihood" for view in self.views),
        ]
        own = [
            *(move.sampler for move in self.one_step.moves),
            *(view.sensing.log_likelihood for view in self.views),
        ]
        return [key for key, function in zip(keys, own, strict=True) if function is not None]

    def states_at(self, points: Floats, unseen: Floats, time: float) -> Floats:
        """The states (n, d) that the sensor would measure as `points`, completed by their unseen columns."""
        assert self.sensing.locate is not None
        states = np.empty((len(points), len(self.columns)))
        states[:, self.sensing.seen] = self.sensing.locate(points, time)
        states[:, self.unseen] = unseen
        return states

    def _move_keys(self) -> list[str]:
        return ["motion", *(f"spawn.components.{i}" for i in range(len(self.one_step.shares)))]

    def _transition(self, interval: Interval) -> Transition:
        with inside("motion"):
            moves = [self.model.motion._move(interval)]
        components = self.model.spawn.components if self.model.spawn else ()
        for index, component in enumerate(components):
            with inside(f"spawn.components.{index}"):
                moves.append(component._move(self.columns, moves[0], interval))
            if self.division:
                with inside("spawn"):
                    moves[-1] = self.division._halves(self.columns, self.position, moves[0], moves[-1])
        weights = np.array([component.weight for component in components])
        births = Births(*(arrivals.over(interval.steps) for arrivals in self._birth))
        return Transition(interval, tuple(moves), weights / weights.sum(), births)

    def _births(self, key: str, births: tuple[Birth, ...]) -> Births:
        if any(isinstance(birth, UniformBirth) for birth in births):
            if self.clutter.region is None:
                raise InvalidKeyError(
                    (key, "uniform birth fills clutter.region; give one, with rate 0 if need be")
                )
            if self.sensing.locate is None:
                cause = "uniform birth needs a sensor whose detection fixes a position; use Gaussian births"
                raise InvalidKeyError((key, f"{cause}, or give a function sensor its `inverse`"))
        unseen = tuple(self.columns[i] for i in self.unseen)
        return Births(
            _arrivals(key, births, GaussianBirth, self.columns), _arrivals(key, births, UniformBirth, unseen)
        )


def _chart(model: ModelTables) -> MapProjection | None:
    """The one plane of all geodetic sensors."""
    sensors = {key: sensor for key, sensor in model._sensors.items() if isinstance(sensor, GeodeticSensor)}
    if len(origins := {sensor.origin for sensor in sensors.values() if sensor.origin}) > 1:
        raise InvalidKeyError(("sensors", "their origins differ; give just one, which serves them all"))
    for key, sensor in sensors.items():
        if not origins and (clutter := model.clutter or sensor.clutter):
            with inside("clutter" if model.sensor else f"{key}.clutter"):
                origins = {middle_of(outline(clutter.region))}
    if sensors and not origins:
        raise InvalidKeyError(
            (
                f"{next(iter(sensors))}.origin",
                f"{MISSING}: a latitude and longitude amid the scene; or give a clutter region",
            )
        )
    return MapProjection(*origins.pop()) if origins else None


def _arrivals(
    key: str, births: tuple[Birth, ...], kind: type[GaussianBirth | UniformBirth], columns: tuple[str, ...]
) -> BirthComponents:
    weights, means, covariances, single = [], [], [], []
    for index, birth in enumerate(births):
        if isinstance(birth, kind):
            with inside(f"{key}.{index}"):
                mean, covariance = birth._moments(columns)
            if weight := birth.rate or birth.existence:
                weights.append(weight)
                means.append(mean)
                covariances.append(covariance)
                single.append(birth.rate is None)
    shape = (len(weights), len(columns))
    return BirthComponents(
        np.array(weights, dtype=float),
        np.array(means).reshape(shape),
        np.array(covariances).reshape(*shape, len(columns)),
        np.array(single, dtype=bool),
    )
