"""A model's parts fitted together as arrays and functions, for filters and simulators to run."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cphd.models.birth import Birth, GaussianBirth, UniformBirth
from cphd.models.blueprint import Blueprint
from cphd.models.clock import Interval
from cphd.models.clutter import FalseAlarms
from cphd.models.fertility import Fertility
from cphd.models.move import Move
from cphd.models.part import InvalidKeyError, inside
from cphd.models.profiles import Space, StateFunction
from cphd.models.spawn import Division
from cphd.numerics.arrays import Bools, Floats

_NO_CLUTTER = 1e-12  # of the sensor's peak density: stands in for clutter where there is none
_CLUTTER_DEPTH = 20  # e^-20 of the background is too little to change any decision


class Arrivals(NamedTuple):
    """Births of one kind. For uniform ones, the Gaussians are over the unseen state columns."""

    weights: Floats  # (b,), expected numbers
    means: Floats  # (b, d)
    covariances: Floats  # (b, d, d)
    single: Bools  # (b,), at most one target, rather than a Poisson number

    def over(self, steps: float) -> "Arrivals":
        """The births of so many steps."""
        if steps == 1:
            return self
        at_least_one = 1 - (1 - np.minimum(self.weights, 1)) ** steps
        return self._replace(weights=np.where(self.single, at_least_one, self.weights * steps))


class Births(NamedTuple):
    gaussian: Arrivals
    uniform: Arrivals


@dataclass(frozen=True)
class Transition:
    """All that happens to targets between two scans."""

    interval: Interval
    moves: tuple[Move, ...]  # the survivor's, then a daughter's for each spawn component
    shares: Floats  # (components,), of daughters
    births: Births


class World:
    """Making one checks that the parts agree, and names the key where they do not."""

    def __init__(self, model: Blueprint) -> None:
        self.model = model
        self.columns = model.state_columns
        with inside("sensor"):
            self.sensing = model.sensor._sensing(model.motion)
        with inside("clutter"):
            self.clutter = FalseAlarms(model.clutter, self.sensing)
        # The log intensity against which a mass is negligible: the clutter's, or far below the sensor's peak.
        variances = np.diag(self.sensing.covariance)
        no_clutter = float(np.log(_NO_CLUTTER) - np.log(variances[variances > 0]).sum() / 2)
        self.log_background = float(self.clutter.log_level) if self.clutter.rate else no_clutter
        space = Space(self.columns, model.motion.position_columns, self.sensing)
        self.detection = StateFunction(
            "sensor.detection_probability", model.sensor.detection_probability, space
        )
        self.fertility = Fertility(model.motion, model.spawn, space)
        self.division = model.spawn if isinstance(model.spawn, Division) else None
        self.unseen = tuple(i for i in range(len(self.columns)) if i not in self.sensing.seen)
        self.position = np.array([self.columns.index(name) for name in space.position_columns], np.int64)
        self.locates = self.sensing.locate is not None and set(self.position) <= set(self.sensing.seen)
        self.planar = self.locates and self.sensing.matrix is not None  # so that neighbours can be told
        self.sees_position = np.array_equal(
            np.asarray(self.sensing.matrix), np.eye(len(self.columns))[self.position]
        )
        self.constant = self.fertility.constant and self.detection.constant is not None  # its probabilities
        self.initial = self._births("initial", model.initial)
        self._birth = self._births("birth", model.birth)
        self.has_uniform_birth = bool(len(self.initial.uniform.weights) + len(self._birth.uniform.weights))
        self.one_step = self._transition(Interval(model.time.step, 1.0))

    def transition(self, earlier: float, later: float) -> Transition:
        """What happens between scans at these times."""
        interval = self.model.time.interval(earlier, later)
        return self.one_step if interval.steps == 1 else self._transition(interval)

    def finite_log_clutter(self, points: Floats) -> Floats:
        """The clutter's log intensity, with a floor so that the odds against it are finite."""
        return np.maximum(self.clutter.log_intensity(points), self.log_background - _CLUTTER_DEPTH)

    def nonlinear_parts(self) -> list[str]:
        """The keys of the parts that are not linear."""
        keys = [*self._move_keys(), "sensor"]
        linear = [*(move.affine for move in self.one_step.moves), self.sensing.matrix]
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
        keys = [*(f"{key}.sampler" for key in self._move_keys()), "sensor.log_likelihood"]
        own = [*(move.sampler for move in self.one_step.moves), self.sensing.log_likelihood]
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


def _arrivals(
    key: str, births: tuple[Birth, ...], kind: type[GaussianBirth | UniformBirth], columns: tuple[str, ...]
) -> Arrivals:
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
    return Arrivals(
        np.array(weights, dtype=float),
        np.array(means).reshape(shape),
        np.array(covariances).reshape(*shape, len(columns)),
        np.array(single, dtype=bool),
    )
