"""The floor of `cphd.tracks.told` on particles: each target alone, through the forward pass and back."""

from collections import Counter, defaultdict
from typing import Any

import numpy as np

from cphd import Model
from cphd.models.world import World
from cphd.numerics.arrays import Floats
from cphd.numerics.association import UNSEEN
from cphd.recursion.protocol import Generator
from cphd.recursion.undetected import located
from cphd.tracks.told import Floor, Told, source_of
from smc_cphd.tracks.assembly import rows_back
from smc_cphd.tracks.forward import Forward, Frame, Front

_PARTICLES = 1500  # for each target, before the forward pass's factor; four times more gain nothing on seabed


def particle_floor(model: Model, told: Told, rng: Generator) -> Floor:
    world, times = World(model), told.scans.times.tolist()
    alone = {
        "initial": None,
        "birth": None,
        "spawn": None,
        "clutter": None,
        "motion.survival_probability": 1.0,
    }
    alone |= {f"{view.key}.clutter": None for view in world.views}
    origins = {f"{view.key}.origin": world.chart for view in world.views if view.geodetic}
    lone = model.replace({**alone, **origins, "smc.particles": _PARTICLES})
    going = Forward(World(lone))
    fronts, frames, floor = dict[int, Front](), defaultdict[int, list[tuple[int, Frame]]](list), Floor([], [])

    def starting(mean: Floats, covariance: Floats, table: str) -> Forward:
        birth = {
            "kind": "gaussian",
            "existence": 1,
            "mean": mean.tolist(),
            "covariance": ((covariance + covariance.T) / 2).tolist(),
        }
        return Forward(World(lone.replace({table: [birth]})))

    for scan, (time, points, sensor) in enumerate(
        zip(times, told.scans.points, told.scans.sensor_indices.tolist(), strict=True)
    ):
        before, fronts, last = fronts, {}, times[scan - 1] if scan else model.time.before(time)
        for target, parent, state, row in zip(*(of[scan] for of in told[1:]), strict=True):
            forward, front, seen = going, before.get(target), points[[row] if row >= 0 else []]
            if front is None and parent in before and model.spawn and time > last:
                forward, front = Forward(World(_only_a_daughter(lone, model))), before[parent]
                front = front._replace(owners=np.full_like(front.owners, UNSEEN))
            elif front is None:
                if time > last and (source := source_of(world, state, not scan)):
                    forward = starting(*source[1:], "initial" if source.initial else "birth")
                elif row >= 0 and time > last and (view := world.views[sensor]) in world.birthplaces:
                    means, covariances = located(view, view.own(seen), time, *view.usual_unseen)
                    forward, seen = starting(means[0], covariances[0], "birth"), seen[:0]
                else:
                    continue
                front = forward.start(time, rng)._replace(time=last)
            front, frame = forward.advance(front, time, seen, sensor, 0, rng)
            frame = _certain(frame, bool(len(seen)), target)
            fronts[target] = front._replace(particles=frame.particles, owners=frame.owners)
            frames[target].append((scan, frame))
        floor.filtered.append(_stacked([_path(world, [frames[t][-1][1]], rng)[0] for t in fronts], world))

    smoothed = defaultdict(list)
    for own in frames.values():
        scans, own_frames = zip(*own, strict=True)
        for scan, state in zip(scans, _path(world, own_frames, rng), strict=True):
            smoothed[scan].append(state)
    return floor._replace(smoothed=[_stacked(smoothed[scan], world) for scan in range(len(times))])


def _only_a_daughter(lone: Model, model: Model) -> Model:
    assert model.spawn is not None
    spawn: Any = {"kind": "bernoulli", "probability": 1.0, "components": model.spawn.components}
    if model.spawn.__dict__["kind"] == "division":
        return lone.replace({"spawn": model.spawn}).replace({"spawn.probability": 1.0})
    return lone.replace({"spawn": spawn, "motion.survival_probability": 0.0})


def _certain(frame: Frame, detected: bool, target: int) -> Frame:
    """The target exists, and gave the detection if there was one."""
    weights, _, groups = frame.particles
    told = weights * np.repeat((frame.detections >= 0) == detected, np.diff(groups))
    weights = told if told.any() else weights  # no particle could have given it
    particles = frame.particles._replace(weights=weights / weights.sum())
    return frame._replace(
        particles=particles,
        owners=np.full_like(frame.owners, target),
        tracks=frame.tracks[:0],
        evidence=frame.evidence[:0],
    )


def _path(world: World, frames: Any, rng: Generator) -> list[Floats]:
    return [rows.states for rows in rows_back(frames, 0, world.position, defaultdict(Counter), rng)][::-1]


def _stacked(states: list[Floats], world: World) -> Floats:
    return np.concatenate([np.empty((0, len(world.columns))), *states])
