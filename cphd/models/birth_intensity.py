"""The intensity and the count of the targets that have no parent, as arrays."""

from typing import NamedTuple

import numpy as np

from cphd.cardinality import Cardinality, birth_law
from cphd.models.birth import Birth, GaussianBirth, UniformBirth
from cphd.models.modes import Modes
from cphd.models.part import InvalidKeyError, inside
from cphd.models.sensor_model import SensorModel
from cphd.numerics.arrays import Bools, Floats
from cphd.numerics.gaussians import Mixture, Moments


class BirthComponents(NamedTuple):
    """Births of one kind. For uniform ones, the Gaussians cover only the columns that no detection shows."""

    weights: Floats  # (b,), expected numbers
    means: Floats  # (b, d)
    covariances: Floats  # (b, d, d)
    single: Bools  # (b,), at most one target, rather than a Poisson number

    @property
    def mixture(self) -> Mixture:
        return Mixture(self.weights, self.means, self.covariances)

    def over(self, steps: float) -> "BirthComponents":
        """The births of so many steps."""
        if steps == 1:
            return self
        if steps == 0:
            return BirthComponents._make(field[:0] for field in self)
        at_least_one = 1 - (1 - np.minimum(self.weights, 1)) ** steps
        return self._replace(weights=np.where(self.single, at_least_one, self.weights * steps))


class Births(NamedTuple):
    """The births of one interval, or the targets that are there from the start."""

    gaussian: BirthComponents
    uniform: BirthComponents

    def over(self, steps: float) -> "Births":
        """The births of so many steps."""
        return Births(gaussian=self.gaussian.over(steps), uniform=self.uniform.over(steps))

    def cardinality(self) -> Cardinality:
        """The distribution of their number."""
        weights = np.concatenate([self.gaussian.weights, self.uniform.weights])
        single = np.concatenate([self.gaussian.single, self.uniform.single])
        return birth_law(weights[~single].sum(), weights[single])


def compile_births(
    key: str, births: tuple[Birth, ...], columns: tuple[str, ...], sensor: SensorModel
) -> Births:
    """The model's table `key`, whose uniform births fill the clutter region of this sensor."""
    if any(isinstance(birth, UniformBirth) for birth in births):
        if sensor.clutter.region is None:
            cause = "uniform birth fills clutter.region; give one, with rate 0 if need be"
            raise InvalidKeyError((key, cause))
        if sensor.measurement.locate is None:
            cause = "uniform birth needs a sensor whose detection fixes a position; use Gaussian births"
            raise InvalidKeyError((key, f"{cause}, or give a function sensor its `inverse`"))
    unseen_columns = tuple(columns[index] for index in sensor.unseen if index < len(columns))
    modes = sensor.context.modes
    components = Births(
        gaussian=_components(key, births, GaussianBirth, columns, modes),
        uniform=_components(key, births, UniformBirth, unseen_columns, modes),
    )
    for index, birth in enumerate(births):
        if (
            isinstance(birth, GaussianBirth)
            and (sensor.context.bounds.clip(np.array(birth.mean)) != birth.mean).any()
        ):
            raise InvalidKeyError((f"{key}.{index}.mean", "lies outside motion.bounds"))
    return components


def _components(
    key: str,
    births: tuple[Birth, ...],
    kind: type[GaussianBirth | UniformBirth],
    columns: tuple[str, ...],
    modes: Modes,
) -> BirthComponents:
    weights, means, covariances, laws, single = [], [], [], [], []
    for index, birth in enumerate(births):
        if not isinstance(birth, kind):
            continue
        with inside(f"{key}.{index}"):
            mean, covariance = birth._moments(columns)
            law = modes.law(birth.modes)
        if weight := birth.rate or birth.existence:
            weights.append(weight)
            means.append(mean)
            covariances.append(covariance)
            laws.append(law)
            single.append(birth.rate is None)
    shape = (len(weights), len(columns))
    marginals = Moments(np.array(means).reshape(shape), np.array(covariances).reshape(*shape, len(columns)))
    states = modes.joined(marginals, np.array(laws).reshape(len(weights), modes.count))
    return BirthComponents(
        weights=np.array(weights, dtype=float),
        means=states.means,
        covariances=states.covariances,
        single=np.array(single, dtype=bool),
    )
