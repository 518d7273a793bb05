"""Fitting in hindsight: filter, find the chains, estimate from them, and repeat.

The CPHD's own likelihood gives a missed target too little weight, so it favours a low detection probability
and explains long moves as deaths and births. BatchAssociation has neither fault.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from cphd.estimates.records import FilterRecord
from cphd.files.scans import DetectionSeries
from cphd.fitting.noises import Noises, fit_noises
from cphd.fitting.outcome import Fit, table_of
from cphd.fitting.parameters import VAGUE, Parameter, free_parameters, is_fixed, model_at
from cphd.fitting.rates import Rates
from cphd.fitting.spreads import Spread, fit_spreads, spread_in
from cphd.models.compiled import CompiledModel, compile_model
from cphd.models.model import Model
from cphd.tracking.batch import BatchAssociation, associate_and_smooth
from cphd.tracking.graph import DEGREES_OF_FREEDOM
from cphd.tracking.long_runs import graph_of

Progress = Callable[[int, float], None]
MOST_ROUNDS = 12  # a start that is three times off needs about five
_LIGHT_TAILS = 200.0  # degrees of freedom: as good as Gaussian
_NOISE_STEPS, _RATE_ROUNDS = 3, 3  # in each round: more would fit chains that are about to change
_SETTLED, _ENOUGH = 0.02, 1.0  # a round's change in every logarithm and logit, or in the log-likelihood
_WORSE = 20.0  # a fall in the log-likelihood that is more than its jitter from one set of chains to the next


def countable(compiled: CompiledModel) -> bool:
    """Whether Gaussian chains, and constant probabilities along them, describe this model."""
    linear = compiled.primary_sensor.measurement.matrix is not None
    return (
        compiled.has_constant_probabilities
        and not compiled.non_gaussian_parts()
        and (compiled.locates_position or linear)
        and not compiled.sensor_names
    )


class Round(NamedTuple):
    model: Model  # improved
    given: Model
    hindsight: BatchAssociation  # under the given model, as is the likelihood
    log_likelihood: float
    rates: Rates
    noises: Noises
    spreads: list[Spread]


class Fitter:
    """Fits models to one set of scans."""

    def __init__(
        self,
        run: Callable[[Model, DetectionSeries], list[FilterRecord]],
        scans: DetectionSeries,
        progress: Progress | None,
    ) -> None:
        self.scans, self._run, self._progress = scans, run, progress
        self._runs, self._best, self._tails = 0, -np.inf, DEGREES_OF_FREEDOM

    def filtered(self, model: Model) -> tuple[list[FilterRecord], float]:
        records = self._run(model, self.scans)
        total = sum(record.scan.log_likelihood for record in records)
        self._runs, self._best = self._runs + 1, max(self._best, total)
        if self._progress:
            self._progress(self._runs, self._best)
        return records, total

    def once(self, model: Model, fixed: Sequence[str]) -> Round:
        hindsight = associate_and_smooth(
            graph_of(
                compile_model(model), self.scans, self.filtered(model)[0], degrees_of_freedom=self._tails
            )
        )
        levels, others = _by_kind(free_parameters(model, fixed))
        rates = Rates(hindsight, sum(map(len, self.scans.points)), others)
        noises = fit_noises(hindsight, model, levels, _NOISE_STEPS)
        spreads = [s for s in fit_spreads(hindsight, rates.chances) if not is_fixed(s.key, fixed)]
        improved = model_at(model, levels + others, np.append(noises.point, rates.improved(_RATE_ROUNDS)))
        improved = improved.replace({spread.key: spread.setting for spread in spreads})
        return Round(improved, model, hindsight, rates.log_likelihood, rates, noises, spreads)

    def repeat(self, model: Model, fixed: Sequence[str], most: int, last: Round | None = None) -> Round:
        """Until the likelihood settles. `last` is the round that gave this model, if any."""
        for _ in range(most):
            before, last = last, self.once(model, fixed)
            # With too little noise a nonlinear Kalman filter loses its way, and then asks for less still.
            if before and last.log_likelihood < before.log_likelihood - _WORSE:
                return before._replace(model=before.given)
            moves = abs(_point(last.model, fixed) - _point(model, fixed))
            model = last.model
            if moves.max(initial=0) < _SETTLED or (
                before and abs(last.log_likelihood - before.log_likelihood) < _ENOUGH
            ):
                break
        assert last is not None
        return last

    def settled(self, model: Model, fixed: Sequence[str], most: int, last: Round | None = None) -> Round:
        """`repeat`, and then again with Gaussian tails if the data prefer them.

        Heavy tails make a rough start safe, but where the model is right they take clutter for detections.
        """
        heavy, self._tails = self.repeat(model, fixed, most, last), _LIGHT_TAILS
        light = self.once(heavy.model, fixed)
        if light.log_likelihood < heavy.log_likelihood:
            return heavy
        return self.repeat(light.model, fixed, most, light)

    def concluded(self, start: Model, last: Round, fixed: Sequence[str], *, trusted: bool) -> Fit:
        """With intervals. If the start is `trusted`, a noise level that heads for 0 keeps its value there."""
        (levels, others), point = _by_kind(free_parameters(start, fixed)), _point(last.model, fixed)
        vanishing = np.flatnonzero(last.noises.vanishing)
        # Noises and spreads were measured as if the chains were certain, which they are only in part.
        doubt = last.rates.doubt
        # One with a small say in the n residuals is swayed the more, by its error times sqrt(2 n).
        swayed = last.noises.errors * np.sqrt(1 + 2 * last.noises.entries * doubt**2)
        errors = np.append(swayed, last.rates.errors(point[len(levels) :]))
        errors[vanishing] = VAGUE**-0.5
        for index in vanishing if trusted else ():
            point[index] = levels[index].coordinate(levels[index].start)
        model = model_at(last.model, levels + others, point)
        spreads = [s for s in last.spreads if s.estimate > 0]
        parameters = levels + others + [Parameter(s.key, spread_in(start, s.key), False) for s in spreads]
        point, errors = (
            np.append(point, np.log([s.estimate for s in spreads])),
            np.append(errors, [np.hypot(s.error, doubt) for s in spreads]),
        )
        table = table_of(parameters, point, errors)
        order = {parameter.key: rank for rank, parameter in enumerate(free_parameters(start, fixed))}
        table = table.sort_values(
            "parameter", key=lambda keys: keys.map(order), kind="stable", ignore_index=True
        )
        return Fit(model, table, self.filtered(model)[1], self.filtered(start)[1])


def _by_kind(parameters: list[Parameter]) -> tuple[list[Parameter], list[Parameter]]:
    """Noise levels; and probabilities and rates."""
    levels = [p for p in parameters if "noise_" in p.key or p.key == "motion.turn_rate_std"]
    return levels, [p for p in parameters if p.key not in {level.key for level in levels}]


def _point(model: Model, fixed: Sequence[str]) -> np.ndarray:
    return np.array([p.coordinate(p.start) for kind in _by_kind(free_parameters(model, fixed)) for p in kind])
