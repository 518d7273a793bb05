"""Model selection, by greedy forward search on the likelihood of the tracks.

The kind of motion is chosen first. Each of `_EXTENSIONS` in turn then proposes richer models, and one of them
replaces the best so far only if it is clearly likelier. Rivals are compared after a few iterations of
expectation-maximisation each, and only the winner is fitted to convergence.

To offer another kind of model, write a function like `_with_spawning`, and add it to `_EXTENSIONS`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cphd.fitting.expectation_maximisation import Iteration, converge, iterate, summarise
from cphd.fitting.filter_runs import FilterRuns, detection_count
from cphd.fitting.first_guess import FirstGuesses
from cphd.fitting.fit_result import Fit
from cphd.fitting.known_keys import ModelKeys, fixed_keys, motion_kinds, spawn_kinds
from cphd.fitting.noise_levels import fit_noise_levels
from cphd.fitting.parameters import free_parameters, is_under, model_with
from cphd.models.model import Model

_EVIDENCE = 12.0  # the log-likelihood by which a richer model must win: about that of its few extra numbers
_TRIAL_ITERATIONS = 3  # for each rival
_FINAL_ITERATIONS = 4  # for the winner, with each kind of tails
_PATIENCE = 1.5  # a rival is dropped if it would still trail after so many more iterations like its last
_AXIS_NOISE_STEPS = 4
_AXIS_NOISE_GAIN = 0.02  # in log-likelihood for each row of the tracks: axes that differ by about a third


class Candidate(NamedTuple):
    """A model, as far as it has been fitted."""

    start: Model  # its first guess
    model: Model
    last: Iteration  # the latest evidence: of this model or, if it has had no iteration, of its forerunner

    @classmethod
    def after(cls, last: Iteration) -> "Candidate":
        return cls(last.start, last.improved, last)

    @property
    def log_likelihood(self) -> float:
        return self.last.log_likelihood


class SelectedModel(NamedTuple):
    fit: Fit
    beats_clutter: bool  # whether it explains the detections clearly better than clutter alone does


@dataclass(frozen=True)
class ModelComparison:
    """Fits rival models to the same scans, and compares them."""

    runs: FilterRuns
    guesses: FirstGuesses
    known: ModelKeys

    def fixed(self, model: Model) -> list[str]:
        return fixed_keys(model, self.known)

    def best_of(self, guesses: Sequence[Model], simpler: Candidate | None = None) -> Candidate:
        """The likeliest of these first guesses, once fitted.

        A `simpler` model stays unless it clearly loses.
        """
        to_beat = simpler.log_likelihood + _EVIDENCE if simpler else -np.inf
        rivals = [self._improved(guess, guess) for guess in guesses]
        for _ in range(_TRIAL_ITERATIONS - 1):
            improved = [self._improved(rival.start, rival.model) for rival in rivals]
            lead = max(to_beat, *(rival.log_likelihood for rival in improved))
            rivals = [
                after for before, after in zip(rivals, improved, strict=True) if _may_win(before, after, lead)
            ]
            simpler_may_win = lead < to_beat + _EVIDENCE
            contenders = len(rivals) + 1 if simpler_may_win else len(rivals)
            if contenders <= 1:
                break
        if simpler and all(rival.log_likelihood <= to_beat for rival in rivals):
            return simpler
        return max(rivals, key=lambda rival: rival.log_likelihood)

    def _improved(self, start: Model, model: Model) -> Candidate:
        last = iterate(self.runs, start, model, self.fixed(model))
        return Candidate(start, self.guesses.with_velocities_of(last.batch.trajectories, last.improved), last)


def select_model(runs: FilterRuns, clock: ModelKeys, known: ModelKeys) -> SelectedModel:
    """The best model of the scans. `clock` is its [time] table, and what is `known` stands."""
    guesses = FirstGuesses(runs.scans, clock, known)
    comparison = ModelComparison(runs, guesses, known)
    best = comparison.best_of([guesses.with_motion(kind) for kind in motion_kinds(known)])
    # Or else a richer model would win merely by having been fitted for longer.
    best = Candidate.after(iterate(runs, best.start, best.model, comparison.fixed(best.model)))
    for extension in _EXTENSIONS:
        best = extension(comparison, best)

    last = converge(runs, best.start, best.model, comparison.fixed(best.model), _FINAL_ITERATIONS, best.last)
    fit = summarise(runs, last, comparison.fixed(last.improved), trust_start=False)
    # Uniform clutter alone, at its best rate r for n detections in volume V, has n log(r / V) - n.
    count = detection_count(runs.scans)
    clutter_alone = count * (np.log(count / len(runs.scans.times) / guesses.volume) - 1)
    return SelectedModel(fit, beats_clutter=bool(last.log_likelihood > clutter_alone + _EVIDENCE))


def _may_win(before: Candidate, after: Candidate, lead: float) -> bool:
    """Whether a rival that made this progress in one iteration may yet come near the leading likelihood."""
    gain = max(after.log_likelihood - before.log_likelihood, 0)
    return after.log_likelihood + _PATIENCE * gain + _EVIDENCE > lead


def _with_spawning(comparison: ModelComparison, best: Candidate) -> Candidate:
    """Targets that divide, or that spawn and go on."""
    tracks = best.last.batch.trajectories
    kinds = spawn_kinds(comparison.known)
    guesses = [comparison.guesses.with_spawning(kind, tracks, best.model) for kind in kinds]
    rivals = [guess for guess in guesses if guess is not None]
    if not rivals:
        return best
    is_stated = "spawn" in comparison.known
    return comparison.best_of(rivals, simpler=None if is_stated else best)


def _with_noise_by_axis(comparison: ModelComparison, best: Candidate) -> Candidate:
    """Noise levels of their own for each axis.

    They are judged on the tracks found so far, with no new run.
    """
    model = best.model
    axes = model.motion.position_columns
    free = free_parameters(model, comparison.fixed(model))
    shared_levels = [parameter for parameter in free if parameter.key.endswith(".noise_std")]
    if len(axes) == 1 or not shared_levels:
        return best
    by_axis = model.replace({level.key: dict.fromkeys(axes, level.start) for level in shared_levels})
    shared_keys = [level.key for level in shared_levels]
    axis_levels = [each for each in free_parameters(by_axis, ()) if is_under(each.key, shared_keys)]

    batch = best.last.batch
    shared = fit_noise_levels(batch, model, shared_levels, _AXIS_NOISE_STEPS)
    separate = fit_noise_levels(batch, by_axis, axis_levels, _AXIS_NOISE_STEPS)
    needed_gain = _EVIDENCE + _AXIS_NOISE_GAIN * len(batch.trajectories.rows.scans)
    if separate.log_likelihood - shared.log_likelihood <= needed_gain:
        return best
    guess = model_with(by_axis, axis_levels, separate.coordinates)
    return Candidate(start=guess, model=guess, last=best.last)


# Each is given the best candidate so far, and returns either that or a better one.
_EXTENSIONS: tuple[Callable[[ModelComparison, Candidate], Candidate], ...] = (
    _with_spawning,
    _with_noise_by_axis,
)
