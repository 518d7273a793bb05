"""What was inferred, in a few plain lines."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from cphd.files.scans import DetectionSeries
from cphd.fitting.filter_runs import detection_count
from cphd.fitting.fit_result import EstimateRow, Fit
from cphd.fitting.known_keys import ModelKeys
from cphd.fitting.model_selection import Choice
from cphd.fitting.parameters import is_under, role_of
from cphd.fitting.sample import is_pause
from cphd.models.by_mode import ByMode

CLOSE_CLUTTER_NOTE = "In doubt: clutter alone explains the table about as well, so the tracks may be chance."
REPORTS_ON_GRID_NOTE = (
    "If each time stamp is instead a scan of all the targets, give --set time.regular=true."
)
_MOST_NAMED = 8  # groups
# Of the ends of an interval.
_NOTABLE_RATIO = 4.0
_UNMEASURED_RATIO = 100.0
_CHOICES = {
    "random_walk": "a random walk",
    "constant_velocity": "steady motion",
    "division": "targets that divide",
    "bernoulli": "targets that spawn and go on",
    "false": "no splitting",
}


def notes_on(
    fit: Fit,
    scans: DetectionSeries,
    sample: DetectionSeries,
    known: ModelKeys,
    *,
    has_targets: bool,
    has_stale_fixes: bool,
) -> tuple[str, ...]:
    """The lines of `Fit.notes`, for a model that was inferred from this sample of the scans."""
    model: Any = fit.model
    notes = [_scene(model, scans, sample)]
    if has_targets:
        notes += [_motion(model), _sensor(model), _splitting(model, known, has_stale_fixes)]
        undetermined = [
            row.parameter for row in map(EstimateRow._make, fit.parameters.to_numpy()) if _matters(row)
        ]
        if len(undetermined):
            notes.append(f"The data hardly determine: {', '.join(undetermined)}.")
    else:
        notes.append("No targets: the detections are as well explained by clutter alone.")
    pauses = np.flatnonzero(is_pause(scans.times))
    if len(pauses) and not model.sensor.report_rate:
        before, after = scans.labels[pauses[0] : pauses[0] + 2]
        more = f", and {len(pauses) - 1:,} more times" if len(pauses) > 1 else ""
        notes.append(
            f"The table's time jumps from {before} to {after}{more}. If a time there is wrong, mend it."
        )
    return tuple(notes)


def groups_note(count: int, with_other_models: Collection[Any]) -> str:
    """For a table of so many recordings, of which these have another model than the largest."""
    if not with_other_models:
        return f"This is from the largest of {count:,} groups, and is used for them all."
    names = [str(key) for key in with_other_models]
    more = f" and {len(names) - _MOST_NAMED:,} more" if len(names) > _MOST_NAMED else ""
    return (
        f"This is from the largest of {count:,} groups. Other models serve those that it fits clearly worse, "
        f"or that have other intervals between scans: {', '.join(names[:_MOST_NAMED])}{more}."
    )


def _matters(row: EstimateRow) -> bool:
    """Whether the doubt about a parameter could change the tracks.

    That of a rare event's rate could not, nor that of a noise which is too small to measure.
    """
    sets_gates = is_under(role_of(row.parameter), ["motion.noise_std", "sensor.noise_std", "spawn"])
    return sets_gates and _NOTABLE_RATIO < row.high / row.low < _UNMEASURED_RATIO


def close_rivals_note(rivals: Sequence[Choice]) -> str:
    options = [f"{_CHOICES[each.value]} (--set {each.key}={each.value})" for each in rivals]
    return f"In doubt: the data fit about as well with {' or with '.join(options)}."


def unused_height_note(heading: str) -> str:
    return (
        f"Not used: {heading}, as many of its cells are blank. To use it and leave those rows out, give "
        "--set motion.dimensions=3."
    )


def unused_noise_note(columns: dict[str, str]) -> str:
    """For a table that seems to give each row's noise in these columns, by axis."""
    pairs = ", ".join(f'{axis} = "{heading}"' for axis, heading in columns.items())
    return (
        f"Not used: {', '.join(columns.values())}. If that is each row's standard deviation, give a model "
        f"file with just the line sensor.noise_columns = {{ {pairs} }}."
    )


# Below, `model` has the few kinds of part that can be inferred, which its type cannot say.


def _scene(model: Any, scans: DetectionSeries, sample: DetectionSeries) -> str:
    clauses = [", ".join(model.detection_columns)]
    if model.sensor.report_rate:
        clauses.append("targets report at their own times")
    elif model.time.regular:
        clauses.append(f"{len(scans.times):,} scans, {model.time.step:.6g} apart")
    else:
        clauses.append(f"{len(scans.times):,} scans, typically {model.time.step:.6g} apart")
    if model.sensor.kind == "geodetic":
        latitude, longitude = model.sensor.origin
        clauses.append(f"in metres about {latitude:g}, {longitude:g}")
    if detection_count(sample) < detection_count(scans):
        clauses.append(f"judged on {detection_count(sample):,} of {detection_count(scans):,} detections")
    return f"Scene: {'; '.join(clauses)}."


def _motion(model: Any) -> str:
    motion = model.motion
    survival = f"survival {_percentage(motion.survival_probability, 2)} {_period(model)}"
    if motion.kind != "switching":
        return f"Motion: {_single_motion(motion)}; {survival}."
    first, second = motion.modes.values()
    (_, entering), (leaving, _) = motion.transition
    if "hidden" in motion.modes:
        hiding = f"{entering:.2%} of targets hide in a scan, for {1 / leaving:.1f} scans on average"
        return f"Motion: {_single_motion(first)}; {hiding}; {survival}."
    fast = f"{entering / (entering + leaving):.0%} of the time it is {_noise(second.noise_std)}"
    return f"Motion: {_single_motion(first)}, but {fast}; {survival}."


def _single_motion(motion: Any) -> str:
    kind = "a random walk, with steps of" if motion.kind == "random_walk" else "steady, with accelerations of"
    return f"{kind} {_noise(motion.noise_std)}"


def _sensor(model: Any) -> str:
    sensor = model.sensor
    if sensor.report_rate:
        detection = f"a report every {model.time.step / sensor.report_rate:.3g} on average"
    else:
        probability = sensor.detection_probability
        if isinstance(probability, ByMode):
            probability = probability.values["visible"]
        detection = f"detection {_percentage(probability, 1)}"
    births = sum(birth.rate or birth.existence for birth in model.birth)
    entrances = sum(birth.kind == "gaussian" for birth in model.birth)
    where = (
        f", many of them at {entrances} entrance{'s' * (entrances > 1)}"
        if entrances and len(model.birth) > entrances
        else ""
    )
    return (
        f"Sensor: noise {_noise(sensor.noise_std)}; {detection}; "
        f"{model.clutter.rate:.3g} false detections and {births:.3g} new targets {_period(model)}{where}."
    )


def _splitting(model: Any, known: ModelKeys, has_stale_fixes: bool) -> str:
    spawn = model.spawn
    if spawn is None:
        if model.sensor.report_rate:
            return "Splitting: none; among reports it is not looked for."
        if "spawn" in known:
            return "Splitting: none, as stated."
        if has_stale_fixes:
            return "Splitting: none; where fixes are repeated it is not looked for."
        return "Splitting: none, as none could be told from births."
    share = _percentage(spawn.probability, 2)
    if spawn.kind != "division":
        return f"Splitting: {share} of targets spawn in a scan, and go on."
    apart = f", with daughters {spawn.separation:.3g} apart" if spawn.separation else ""
    return f"Splitting: {share} of targets divide in a scan{apart}."


def _period(model: Any) -> str:
    """To which probabilities and rates refer."""
    return f"in a step of {model.time.step:.6g}" if model.sensor.report_rate else "a scan"


def _noise(std: Any) -> str:
    if std is None:  # the user gave a covariance
        return "as stated"
    if isinstance(std, dict):
        return ", ".join(f"{value:.3g} in {name}" for name, value in std.items())
    return f"{np.ravel(std)[0]:.3g}"


def _percentage(probability: Any, decimals: int) -> str:
    return f"{probability:.{decimals}%}" if isinstance(probability, float) else "as stated"
