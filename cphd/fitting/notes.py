"""What was inferred, in a few plain lines."""

from typing import Any

import numpy as np

from cphd.files.scans import DetectionSeries
from cphd.fitting.outcome import Fit


def _sized(std: Any) -> str:
    if isinstance(std, dict):
        return ", ".join(f"{value:.3g} in {name}" for name, value in std.items())
    return "as stated" if std is None else f"{np.ravel(std)[0]:.3g}"


def _shown(value: Any, form: str = ".3g") -> str:
    return format(value, form) if isinstance(value, float) else "as stated"


def notes_on(
    fit: Fit, scans: DetectionSeries, sample: DetectionSeries, known: dict[str, Any], targets: bool
) -> tuple[str, ...]:
    model: Any = fit.model
    motion, sensor, spawn, clock = model.motion, model.sensor, model.spawn, model.time
    count, used = (sum(map(len, each.points)) for each in (scans, sample))
    scene = f"Scene: {', '.join(model.detection_columns)}; {len(scans.times):,} scans, "
    scene += f"{'' if clock.regular else 'typically '}{clock.step:.6g} apart"
    seen, each = f"detection {_shown(sensor.detection_probability, '.1%')}", "a scan"
    if sensor.report_rate:
        scene = f"Scene: {', '.join(model.detection_columns)}; targets report at their own times"
        seen, each = (
            f"a report every {clock.step / sensor.report_rate:.3g} on average",
            f"in a step of {clock.step:.6g}",
        )
    if sensor.kind == "geodetic":
        scene += f"; in metres about {sensor.origin[0]:g}, {sensor.origin[1]:g}"
    notes = [scene + (f"; judged on {used:,} of {count:,} detections." if used < count else ".")]
    if not targets:
        return (*notes, "No targets: the detections are as well explained by clutter alone.")
    moving = (
        "a random walk, with steps of" if motion.kind == "random_walk" else "steady, with accelerations of"
    )
    survival = _shown(motion.survival_probability, ".2%")
    notes.append(f"Motion: {moving} {_sized(motion.noise_std)}; survival {survival} {each}.")
    births = sum(birth.rate or birth.existence for birth in model.birth)
    notes.append(
        f"Sensor: noise {_sized(sensor.noise_std)}; {seen}; "
        f"{model.clutter.rate:.3g} false detections and {births:.3g} new targets {each}."
    )
    if spawn is None and sensor.report_rate:
        notes.append("Splitting: none; among reports it is not looked for.")
    elif spawn is None:
        notes.append(
            f"Splitting: none, {'as stated' if 'spawn' in known else 'as none could be told from births'}."
        )
    elif spawn.kind == "division":
        apart = f", with daughters {spawn.separation:.3g} apart" if spawn.separation else ""
        notes.append(f"Splitting: {_shown(spawn.probability, '.2%')} of targets divide in a scan{apart}.")
    else:
        notes.append(f"Splitting: {_shown(spawn.probability, '.2%')} of targets spawn in a scan, and go on.")
    if weak := fit.parameters["parameter"][~fit.parameters["determined"]].tolist():
        notes.append(f"The data hardly determine: {', '.join(weak)}.")
    return tuple(notes)
