"""Model selection, by greedy forward search on the likelihood of the tracks.

The kind of motion is chosen first. Richer models are then proposed, and one replaces the best so far only if
it is clearly likelier. Splitting must also beat the rivals that explain new tracks in other ways. Models
are compared after a few iterations of expectation-maximisation each, and only the winner is fitted to
convergence.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from cphd.fitting.entrances import with_entrances
from cphd.fitting.evidence import EVIDENCE, MISFIT_PER_START
from cphd.fitting.expectation_maximisation import Iteration, converge, iterate, summarise
from cphd.fitting.filter_runs import FilterRuns, detection_count
from cphd.fitting.first_guess import FirstGuesses, first_guesses
from cphd.fitting.fit_result import Fit
from cphd.fitting.known_keys import ModelKeys, fixed_keys, spawn_kinds
from cphd.fitting.mode_rivals import with_fast_population, with_hidden_mode, with_resting_population
from cphd.fitting.noise_levels import fit_noise_levels
from cphd.fitting.parameters import free_parameters, is_under, model_with
from cphd.models.model import Model

_TRIAL_ITERATIONS = 3  # for each rival
_FINAL_ITERATIONS = 4  # for the winner, with each kind of tails
_PATIENCE = 1.5  # a rival is dropped if it would still trail after so many more iterations like its last
_OPTIMISM = 2.0  # times the gain that the plain tracks promise for entrances: what they might reach
_CLOSE_MOTION = 1.0  # in log-likelihood for each detection: by so much a motion may trail, and yet get modes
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
    gain: float = np.inf  # in log-likelihood, by the latest iteration; unknown until there have been two

    @property
    def log_likelihood(self) -> float:
        return self.last.log_likelihood

    def may_reach(self, lead: float) -> bool:
        """Whether further iterations may bring it near that log-likelihood."""
        if self.model.spawn and self.last.batch.daughter_count < _FEWEST_SPLITS:
            # It gains only by giving its splitting up.
            return self.log_likelihood >= lead
        return self.log_likelihood + _PATIENCE * max(self.gain, 0) + EVIDENCE > lead


class Choice(NamedTuple):
    """A key of the model, and the value that selects one kind of model."""

    key: str
    value: str

    @property
    def table(self) -> str:
        return self.key.partition(".")[0]


class SelectedModel(NamedTuple):
    fit: Fit
    beats_clutter: bool  # whether it explains the detections better than clutter alone does
    is_clutter_close: bool  # whether it does so only by the benefit of the doubt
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
        rivals = [self.started(guess) for guess in guesses]
        for iteration in range(1, _TRIAL_ITERATIONS):
            lead = max([to_beat, *(rival.log_likelihood for rival in rivals)])
            rivals = [rival for rival in rivals if rival.may_reach(lead)]
            is_simpler_beaten = lead >= to_beat + EVIDENCE
            is_decided = not rivals or (len(rivals) == 1 and is_simpler_beaten)
            if iteration > 1 and is_decided:
                break
            rivals = [self.improved(rival) for rival in rivals]
        if simpler and all(rival.log_likelihood <= to_beat for rival in rivals):
            return simpler
        return max(rivals, key=lambda rival: rival.log_likelihood)

    def simpler_unless_beaten(self, simpler: Candidate, richer: Candidate) -> Candidate:
        """The simpler is fitted further for as long as it may catch up."""
        needed = richer.log_likelihood - EVIDENCE
        for _ in range(_TRIAL_ITERATIONS):
            if simpler.log_likelihood > needed or not simpler.may_reach(richer.log_likelihood):
                break
            simpler = self.improved(simpler)
        return simpler if simpler.log_likelihood > needed else richer

    def started(self, guess: Model) -> Candidate:
        """After its first iteration."""
        return self._iterated(guess, guess)

    def improved(self, before: Candidate) -> Candidate:
        """After one more iteration."""
        after = self._iterated(before.start, before.model)
        return after._replace(gain=after.log_likelihood - before.log_likelihood)

    def _iterated(self, start: Model, model: Model) -> Candidate:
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


def _has_modes(model: Model) -> bool:
    return _kind(model.motion) == "switching"


def _choices_of(model: Model) -> list[Choice]:
    """Its splitting; and its motion, if it is as plain as the models in which motions are compared."""
    if model.spawn:
        return [Choice("spawn.kind", _kind(model.spawn))]
    is_plain = not _has_modes(model) and len(model.birth) <= 1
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
        is_plain = not (winner.spawn or _has_modes(winner))
        if (
            chosen.table == "motion"
            and not is_plain
            and any(scores[each] > scores[chosen] for each in rivals)
        ):
            continue  # it won only with splitting or modes, and then clearly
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
    best_motions = [(each.best_of(each.guesses.plain_models()), each) for each in comparisons]
    plain, comparison = max(best_motions, key=lambda pair: pair[0].log_likelihood)
    guesses = comparison.guesses
    # Or else a richer model would win merely by having been fitted for longer.
    plain = comparison.improved(plain)
    plain = _with_noise_by_axis(comparison, plain)
    if plain.model is plain.start:  # noise by axis was chosen, and has not been run yet
        plain = comparison.improved(plain)
    best = _best_account_of_new_tracks(comparison, plain)

    last = converge(runs, best.start, best.model, comparison.fixed(best.model), _FINAL_ITERATIONS, best.last)
    fit = summarise(runs, last, comparison.fixed(last.improved), trust_start=False)
    # Uniform clutter alone, at its best rate r for n detections in volume V, has n log(r / V) - n.
    count = detection_count(runs.scans)
    clutter_alone = count * (np.log(count / len(runs.scans.times) / guesses.volume) - 1)
    margin = min(EVIDENCE, _EVIDENCE_PER_DETECTION * count - _BENEFIT_OF_DOUBT)
    has_links = bool((last.batch.successors > np.arange(last.batch.graph.node_count)).any())
    return SelectedModel(
        fit=fit,
        beats_clutter=has_links and bool(last.log_likelihood > clutter_alone + margin),
        is_clutter_close=bool(last.log_likelihood <= clutter_alone + EVIDENCE),
        least_extent=guesses.least_extent,
        close_rivals=_close_rivals(comparison.best_with, fit.model),
    )


def _best_account_of_new_tracks(comparison: ModelComparison, plain: Candidate) -> Candidate:
    """The plain model, or one with splitting, or one with modes or entrances, or one with both."""
    split = _with_spawning(comparison, plain, spawn_kinds(comparison.known))
    if split is plain:
        return _with_modes(comparison, plain)
    split = _with_other_motion(comparison, plain, split)
    rival = _with_entrances(comparison, _with_modes(comparison, plain), split)
    must_split = "spawn" in comparison.known
    if rival is not plain:
        both = _with_spawning(comparison, rival, _spawn_kinds_beside(comparison, rival, split))
        rival = both if must_split else comparison.simpler_unless_beaten(rival, both)
    if must_split and not rival.model.spawn:
        return split
    return comparison.simpler_unless_beaten(rival, split)


def _spawn_kinds_beside(comparison: ModelComparison, unsplit: Candidate, split: Candidate) -> Sequence[str]:
    """Those worth trying together with modes or entrances, for the new tracks that these leave."""
    unexplained = unsplit.last.batch.later_start_count
    if _has_modes(unsplit.model):
        return spawn_kinds(comparison.known) if unexplained >= _FEWEST_SPLITS else ()
    entrances_suffice = unexplained <= split.last.batch.daughter_count / 2
    if entrances_suffice or split.log_likelihood >= unsplit.log_likelihood + EVIDENCE:
        return ()
    return (_kind(split.model.spawn),)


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


def _with_modes(comparison: ModelComparison, plain: Candidate) -> Candidate:
    """Two speeds, or else a hidden mode, if nothing that was stated stands in their way."""
    known = comparison.known
    if {"birth", "initial"} & set(known) or set(known.get("motion", {})) - {"dimensions"}:
        return plain
    # A plain model may explain only the targets that rest, and those hardly tell one motion from another.
    least = plain.log_likelihood - _CLOSE_MOTION * detection_count(comparison.runs.scans)
    walk = comparison.best_with.get(Choice("motion.kind", "random_walk"))
    bases = [plain]
    if walk and plain.model.motion.velocity_columns and walk.log_likelihood > least:
        bases.append(walk)
    guesses = [guess for base in bases if (guess := _with_two_speeds(comparison, base))]
    best = comparison.best_of(guesses, simpler=plain) if guesses else plain
    # After stale fixes, tracks are joined in a way of their own, which modes would turn off.
    if best is not plain or "detection_probability" in known.get("sensor", {}) or comparison.has_stale_fixes:
        return best
    hidden = with_hidden_mode(plain.last.batch, plain.model, comparison.guesses.volume)
    return comparison.best_of([hidden], simpler=plain) if hidden else plain


def _with_two_speeds(comparison: ModelComparison, plain: Candidate) -> Model | None:
    batch = plain.last.batch
    fast = with_fast_population(batch, plain.model, comparison.runs.scans, comparison.guesses.volume)
    return fast or with_resting_population(batch, plain.model, comparison.runs.rounding.finest_std)


def _with_entrances(comparison: ModelComparison, unsplit: Candidate, split: Candidate) -> Candidate:
    """They matter only as a rival to splitting, so they are not run unless they may match it."""
    if "birth" in comparison.known or "spawn" in comparison.known:
        return unsplit
    entrances = with_entrances(unsplit.last.batch, unsplit.model, comparison.guesses.volume)
    if entrances is None or not unsplit.may_reach(split.log_likelihood - _OPTIMISM * entrances.gain):
        return unsplit
    return comparison.best_of([entrances.guess], simpler=unsplit)


def _with_spawning(comparison: ModelComparison, best: Candidate, kinds: Sequence[str]) -> Candidate:
    """Targets that divide, or that spawn and go on."""
    tracks = best.last.batch.trajectories
    guesses = [comparison.guesses.with_spawning(kind, tracks, best.model) for kind in kinds]
    rivals = [guess for guess in guesses if guess is not None]
    if not rivals:
        return best
    if "spawn" in comparison.known:
        return comparison.best_of(rivals)
    margin = EVIDENCE + MISFIT_PER_START * best.last.batch.later_start_count
    winner = comparison.best_of(rivals, best, margin)
    return winner if winner.last.batch.daughter_count else best  # or else it won by its further iterations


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
