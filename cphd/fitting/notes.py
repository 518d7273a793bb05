"""What was inferred, in a few plain lines."""

from typing import Any

import numpy as np

from cphd.files.scans import DetectionSeries
from cphd.fitting.filter_runs import detection_count
from cphd.fitting.fit_result import Fit
from cphd.fitting.known_keys import ModelKeys


def notes_on(
    fit: Fit,
    scans: DetectionSeries,
    sample: DetectionSeries,
    known: ModelKeys,
    *,
    has_targets: bool,
    has_stale_fixes: bool,
    group_count: int,
) -> tuple[str, ...]:
    """The lines of `Fit.notes`, for a model that was inferred from this sample of the scans."""
    model = fit.model
    notes = [_scene(model, scans, sample)]
    if has_targets:
        notes += [_motion(model), _sensor(model), _splitting(model, known, has_stale_fixes)]
        undetermined = fit.parameters["parameter"][~fit.parameters["determined"]]
        if len(undetermined):
            notes.append(f"The data hardly determine: {', '.join(undetermined)}.")
    else:
        notes.append("No targets: the detections are as well explained by clutter alone.")
    if group_count > 1:
        notes.append(f"This is from the largest of {group_count:,} groups, and serves them all.")
    return tuple(notes)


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
    kind = "a random walk, with steps of" if motion.kind == "random_walk" else "steady, with accelerations of"
    survival = _percentage(motion.survival_probability, 2)
    return f"Motion: {kind} {_noise(motion.noise_std)}; survival {survival} {_period(model)}."


def _sensor(model: Any) -> str:
    sensor = model.sensor
    if sensor.report_rate:
        detection = f"a report every {model.time.step / sensor.report_rate:.3g} on average"
    else:
        detection = f"detection {_percentage(sensor.detection_probability, 1)}"
    births = sum(birth.rate or birth.existence for birth in model.birth)
    return (
        f"Sensor: noise {_noise(sensor.noise_std)}; {detection}; "
        f"{model.clutter.rate:.3g} false detections and {births:.3g} new targets {_period(model)}."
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
