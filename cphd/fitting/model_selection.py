"""Model selection, by greedy forward search on the likelihood of the tracks.

The kind of motion is chosen first. Richer models are then proposed, and one replaces the best so far only if
it is clearly likelier. Splitting must also beat the `rivals` that explain new tracks in other ways. Models
are compared after a few iterations of expectation-maximisation each, and only the winner is fitted to
convergence.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from cphd.fitting.entrances import with_entrances
from cphd.fitting.expectation_maximisation import Iteration, converge, iterate, summarise
from cphd.fitting.filter_runs import FilterRuns, detection_count
from cphd.fitting.first_guess import FirstGuesses, first_guesses
from cphd.fitting.fit_result import Fit
from cphd.fitting.known_keys import ModelKeys, fixed_keys, motion_kinds, spawn_kinds
from cphd.fitting.mode_rivals import with_fast_population, with_hidden_mode
from cphd.fitting.noise_levels import fit_noise_levels
from cphd.fitting.parameters import free_parameters, is_under, model_with
from cphd.fitting.rivals import EVIDENCE, Rival
from cphd.models.model import Model

_TRIAL_ITERATIONS = 3  # for each rival
_FINAL_ITERATIONS = 4  # for the winner, with each kind of tails
_PATIENCE = 1.5  # a rival is dropped if it would still trail after so many more iterations like its last
_OPTIMISM = 2.0  # times the gain that the plain tracks promise for a rival: what it might reach
_MISFIT_PER_START = 0.1  # what splitting gains on each new track merely because no model of births is exact
_MODES_SHARE = 0.25
_FEWEST_SPLITS = 3  # that could be evidence of splitting
_SOME_GAIN = EVIDENCE / 2
# A short table cannot give much evidence, and whoever tracks it expects targets. So it needs less.
_EVIDENCE_PER_DETECTION = 0.15
_BENEFIT_OF_DOUBT = 6.0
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


class Choice(NamedTuple):
    """A key of the model, and the value that selects one kind of model."""

    key: str
    value: str

    @property
    def table(self) -> str:
        return self.key.partition(".")[0]


class SelectedModel(NamedTuple):
    fit: Fit
    beats_clutter: bool  # whether it explains the detections clearly better than clutter alone does
    least_extent: float  # of the region, on each axis
    close_rivals: list[Choice]


@dataclass(frozen=True)
class ModelComparison:
    """Fits rival models to the same scans, and compares them."""

    runs: FilterRuns
    guesses: FirstGuesses
    known: ModelKeys
    has_stale_fixes: bool
    # The likeliest so far with each choice. Motions are compared in plain models only.
    best_with: dict[Choice, Candidate] = field(default_factory=dict)

    def fixed(self, model: Model) -> list[str]:
        return fixed_keys(model, self.known)

    def best_of(
        self, guesses: Sequence[Model], simpler: Candidate | None = None, margin: float = EVIDENCE
    ) -> Candidate:
        """The likeliest of these first guesses, once fitted.

        A `simpler` model stays unless it loses by the `margin`.
        """
        to_beat = simpler.log_likelihood + margin if simpler else -np.inf
        rivals = [self.improved(guess, guess) for guess in guesses]
        for _ in range(_TRIAL_ITERATIONS - 1):
            improved = [self.improved(rival.start, rival.model) for rival in rivals]
            lead = max(to_beat, *(rival.log_likelihood for rival in improved))
            rivals = [
                after for before, after in zip(rivals, improved, strict=True) if _may_win(before, after, lead)
            ]
            simpler_may_win = lead < to_beat + EVIDENCE
            contenders = len(rivals) + 1 if simpler_may_win else len(rivals)
            if contenders <= 1:
                break
        if simpler and all(rival.log_likelihood <= to_beat for rival in rivals):
            return simpler
        return max(rivals, key=lambda rival: rival.log_likelihood)

    def improved(self, start: Model, model: Model) -> Candidate:
        last = iterate(self.runs, start, model, self.fixed(model))
        candidate = Candidate(
            start, self.guesses.with_velocities_of(last.batch.trajectories, last.improved), last
        )
        for choice in _choices_of(model):
            if choice not in self.best_with or last.log_likelihood > self.best_with[choice].log_likelihood:
                self.best_with[choice] = candidate
        return candidate


def _kind(part: Any) -> str:
    return str(part.kind)


def _choices_of(model: Model) -> list[Choice]:
    """Its splitting; and its motion, if it is as plain as the models in which motions are compared."""
    if model.spawn:
        return [Choice("spawn.kind", _kind(model.spawn))]
    is_plain = _kind(model.motion) != "switching" and len(model.birth) <= 1
    unsplit = Choice("spawn", "false")
    return [unsplit, Choice("motion.kind", _kind(model.motion))] if is_plain else [unsplit]


def _close_rivals(best_with: dict[Choice, Candidate], winner: Model) -> list[Choice]:
    """The choices that lost, but not clearly."""
    motion = _kind(next(iter(winner.motion._motions.values())))
    scores = {choice: candidate.log_likelihood for choice, candidate in best_with.items()}
    close = []
    for chosen in (Choice("motion.kind", motion), _choices_of(winner)[0]):
        rivals = [each for each in scores if each != chosen and each.table == chosen.table]
        if chosen not in scores:
            continue  # what was stated left no choice
        if chosen.table == "motion" and any(scores[each] > scores[chosen] for each in rivals):
            continue  # it won only with splitting, and then clearly
        # Splitting contains its absence, so it is a rival to that only if it gains something.
        least = scores[chosen] + (_SOME_GAIN if chosen.value == "false" else -EVIDENCE)
        close += [each for each in rivals if scores[each] > least]
    return close


def select_model(
    runs: FilterRuns, clock: ModelKeys, known: ModelKeys, has_stale_fixes: bool
) -> SelectedModel:
    """The best model of the scans. `clock` is its [time] table, and what is `known` stands."""
    comparisons = [
        ModelComparison(runs, guesses, known, has_stale_fixes)
        for guesses in first_guesses(runs.scans, clock, known, runs.rounding)
    ]
    plain, comparison = max(
        ((_best_motion(each), each) for each in comparisons), key=lambda pair: pair[0].log_likelihood
    )
    guesses = comparison.guesses
    # Or else a richer model would win merely by having been fitted for longer.
    plain = comparison.improved(plain.start, plain.model)
    plain = _with_noise_by_axis(comparison, plain)
    if plain.model is plain.start:  # noise by axis was chosen, and has not been run yet
        plain = comparison.improved(plain.start, plain.model)
    best = _best_account_of_new_tracks(comparison, plain)

    last = converge(runs, best.start, best.model, comparison.fixed(best.model), _FINAL_ITERATIONS, best.last)
    fit = summarise(runs, last, comparison.fixed(last.improved), trust_start=False)
    # Uniform clutter alone, at its best rate r for n detections in volume V, has n log(r / V) - n.
    count = detection_count(runs.scans)
    clutter_alone = count * (np.log(count / len(runs.scans.times) / guesses.volume) - 1)
    margin = min(EVIDENCE, _EVIDENCE_PER_DETECTION * count - _BENEFIT_OF_DOUBT)
    beats_clutter = bool(last.log_likelihood > clutter_alone + margin)
    return SelectedModel(
        fit, beats_clutter, guesses.least_extent, _close_rivals(comparison.best_with, fit.model)
    )


def _best_motion(comparison: ModelComparison) -> Candidate:
    kinds = motion_kinds(comparison.known)
    if comparison.guesses.has_drift and len(kinds) > 1:  # which a random walk cannot have
        kinds = ("constant_velocity",)
    return comparison.best_of([comparison.guesses.with_motion(kind) for kind in kinds])


def _best_account_of_new_tracks(comparison: ModelComparison, plain: Candidate) -> Candidate:
    """The plain model, or one with splitting, or one with modes or entrances, or one with both."""
    kinds = spawn_kinds(comparison.known)
    split = _with_spawning(comparison, plain, kinds)
    if split is not plain:
        split = _with_other_motion(comparison, plain, split)
    unsplit = _without_splitting(comparison, plain, to_beat=split.log_likelihood - EVIDENCE)
    if unsplit is plain:
        return split
    if split is plain:
        return unsplit

    # Targets that hide may split too. With entrances, only if most new tracks are left unexplained.
    must_split = "spawn" in comparison.known
    has_modes = _kind(unsplit.model.motion) == "switching"
    unexplained = unsplit.last.batch.later_start_count
    entrances_suffice = unexplained <= split.last.batch.daughter_count / 2
    split_leads = split.log_likelihood >= unsplit.log_likelihood + EVIDENCE
    rival = unsplit
    if has_modes and unexplained >= _FEWEST_SPLITS:
        rival = _with_spawning(comparison, unsplit, kinds)
    elif not (has_modes or entrances_suffice or split_leads):
        rival = _with_spawning(comparison, unsplit, [_kind(split.model.spawn)])
    if must_split and not rival.model.spawn:
        return split
    return split if split.log_likelihood >= rival.log_likelihood + EVIDENCE else rival


def _with_other_motion(comparison: ModelComparison, plain: Candidate, split: Candidate) -> Candidate:
    """Unmodelled splits pass for jumps, so a motion that lost narrowly without them tries again."""
    gain = split.log_likelihood - plain.log_likelihood
    for choice, other in list(comparison.best_with.items()):
        is_other_motion = choice.key == "motion.kind" and choice.value != _kind(plain.model.motion)
        if is_other_motion and plain.log_likelihood - other.log_likelihood < gain / 2 and split.model.spawn:
            guess = comparison.guesses.with_spawning(
                _kind(split.model.spawn), other.last.batch.trajectories, other.model
            )
            return comparison.best_of([guess], split) if guess else split
    return split


def _may_win(before: Candidate, after: Candidate, lead: float) -> bool:
    """Whether a rival that made this progress in one iteration may yet come near the leading likelihood."""
    gain = max(after.log_likelihood - before.log_likelihood, 0)
    return after.log_likelihood + _PATIENCE * gain + EVIDENCE > lead


def _without_splitting(comparison: ModelComparison, plain: Candidate, to_beat: float) -> Candidate:
    """The best with modes or entrances, as far as nothing is stated of them. Hopeless ones are not run."""
    known = comparison.known
    volume = comparison.guesses.volume
    best = plain

    # Modes can be joined with splitting, so they are run even if they promise only a part of its gain.
    for_modes = plain.log_likelihood + _MODES_SHARE * (to_beat - plain.log_likelihood)

    def tried(rival: Rival | None, least: float = for_modes) -> Candidate:
        if rival is None or best.log_likelihood + _OPTIMISM * rival.gain < least:
            return best
        return comparison.best_of([rival.guess], simpler=best)

    if not {"motion", "birth", "initial"} & set(known):
        best = tried(with_fast_population(best.last.batch, best.model, comparison.runs.scans, volume))
        # After stale fixes, tracks are joined in a way of their own, which modes would turn off.
        may_hide = "detection_probability" not in known.get("sensor", {}) and not comparison.has_stale_fixes
        if best is plain and may_hide:
            best = tried(with_hidden_mode(best.last.batch, best.model, volume))
    # Entrances matter only as a rival to splitting.
    if "birth" not in known and not known.get("spawn") and to_beat > plain.log_likelihood:
        best = tried(with_entrances(best.last.batch, best.model, volume), least=to_beat)
    return best


def _with_spawning(comparison: ModelComparison, best: Candidate, kinds: Sequence[str]) -> Candidate:
    """Targets that divide, or that spawn and go on."""
    tracks = best.last.batch.trajectories
    guesses = [comparison.guesses.with_spawning(kind, tracks, best.model) for kind in kinds]
    rivals = [guess for guess in guesses if guess is not None]
    if not rivals:
        return best
    is_stated = "spawn" in comparison.known
    return comparison.best_of(
        rivals, None if is_stated else best, EVIDENCE + _MISFIT_PER_START * best.last.batch.later_start_count
    )


def _with_noise_by_axis(comparison: ModelComparison, best: Candidate) -> Candidate:
    """Noise levels of their own for each axis.

    They are judged on the tracks found so far, with no new run.
    """
    model = best.model
    axes = model.motion.position_columns
    free = free_parameters(model, comparison.fixed(model))
    shared_levels = [parameter for parameter in free if parameter.key.endswith(".noise_std")]
    if len(axes) == 1 or not shared_levels or comparison.guesses.has_constant_axis:
        return best
    by_axis = model.replace({level.key: dict.fromkeys(axes, level.start) for level in shared_levels})
    shared_keys = [level.key for level in shared_levels]
    axis_levels = [each for each in free_parameters(by_axis, ()) if is_under(each.key, shared_keys)]

    batch = best.last.batch
    shared = fit_noise_levels(batch, model, shared_levels, _AXIS_NOISE_STEPS, comparison.runs.rounding)
    separate = fit_noise_levels(batch, by_axis, axis_levels, _AXIS_NOISE_STEPS, comparison.runs.rounding)
    needed_gain = EVIDENCE + _AXIS_NOISE_GAIN * len(batch.trajectories.rows.scans)
    if separate.log_likelihood - shared.log_likelihood <= needed_gain:
        return best
    guess = model_with(by_axis, axis_levels, separate.coordinates)
    return Candidate(start=guess, model=guess, last=best.last)
