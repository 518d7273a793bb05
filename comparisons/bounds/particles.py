"""The known-association bound on particles: each target alone, filtered and then smoothed."""

from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from comparisons.bounds.associations import BoundStates, KnownAssociations, source_of
from comparisons.bounds.estimator import bayes_estimate
from cphd import Model
from cphd.models.compiled import compile_model
from cphd.models.scan_model import ScanModel
from cphd.numerics.arrays import Floats
from cphd.numerics.association import NO_TRACK
from cphd.numerics.gaussians import Gaussian
from cphd.recursion.one_point import initiate_states
from cphd.recursion.protocol import Generator
from smc_cphd.tracking.forward import ForwardState, Frame, MultiBernoulliFilter
from smc_cphd.tracking.paths import Paths, a_scan_earlier, path_ends

_PARTICLES = 1500  # for each target, before the forward pass's factor; four times more gain nothing on seabed


class _TargetStep(NamedTuple):
    """One target at one scan."""

    scan: int
    scan_model: ScanModel
    frame: Frame


class _Entry(NamedTuple):
    """How one target gets into a scan: under a model in which it is the only one."""

    forward: MultiBernoulliFilter
    state: ForwardState
    points: Floats  # its detection (1, m), or none (0, m)


class _LoneTargets:
    """Variants of a model in which there is one certain target, and no clutter."""

    def __init__(self, model: Model) -> None:
        self.compiled = compile_model(model)
        changes: dict[str, Any] = dict.fromkeys(("initial", "birth", "spawn", "clutter"))
        changes |= {"motion.survival_probability": 1.0, "smc.particles": _PARTICLES}
        for sensor in self.compiled.sensors:
            changes[f"{sensor.key}.clutter"] = None
            if sensor.projection:  # or else it would come from the clutter's region
                changes[f"{sensor.key}.origin"] = sensor.projection
        self._lone = model.replace(changes)
        self.surviving = MultiBernoulliFilter(compile_model(self._lone))

    def spawned(self, parent: ForwardState, points: Floats) -> _Entry:
        """The parent is certain to give way to a daughter."""
        spawn = self.compiled.model.spawn
        assert spawn is not None
        if self.compiled.division:
            model = self._lone.replace({"spawn": spawn}).replace({"spawn.probability": 1.0})
        else:
            one_daughter = {"kind": "bernoulli", "probability": 1.0, "components": spawn.components}
            model = self._lone.replace({"spawn": one_daughter, "motion.survival_probability": 0.0})
        state = parent._replace(owners=np.full_like(parent.owners, NO_TRACK))
        return _Entry(MultiBernoulliFilter(compile_model(model)), state, points)

    def born(
        self, scan_model: ScanModel, true_state: Floats, points: Floats, is_first_scan: bool, rng: Generator
    ) -> _Entry | None:
        """None for a uniform birth that has not been detected."""
        source = source_of(self.compiled, scan_model, true_state, is_first_scan)
        if source:
            table = "initial" if source.is_initial else "birth"
            prior = source.prior
        elif len(points) and scan_model.sensor in self.compiled.birth_sensors:
            table = "birth"
            located = initiate_states(
                scan_model._replace(detections=points), self.compiled.unseen_prior(scan_model.sensor)
            )
            prior = Gaussian(located.means[0], located.covariances[0])
            points = points[:0]  # it must not count twice
        else:
            return None
        symmetric = (prior.covariance + prior.covariance.T) / 2
        birth = {
            "kind": "gaussian",
            "existence": 1,
            "mean": prior.mean.tolist(),
            "covariance": symmetric.tolist(),
        }
        forward = MultiBernoulliFilter(compile_model(self._lone.replace({table: [birth]})))
        return _Entry(
            forward, forward.start(scan_model.time, rng)._replace(time=scan_model.previous_time), points
        )


def particle_bound(model: Model, known: KnownAssociations, cutoff: float, rng: Generator) -> BoundStates:
    """The estimates that are best under OSPA with this cut-off."""
    lone = _LoneTargets(model)
    steps: defaultdict[int, list[_TargetStep]] = defaultdict(list)  # by id
    states: dict[int, ForwardState] = {}  # by id, of the targets at the latest scan
    for scan, scan_model in enumerate(known.scans.scan_models(lone.compiled)):
        before = states
        states = {}
        time_passes = scan_model.time > scan_model.previous_time
        for index, target in enumerate(known.ids[scan].tolist()):
            parent = known.parents[scan][index]
            detection = known.detections[scan][index]
            points = scan_model.detections[[detection] if detection >= 0 else []]
            entry = None
            if target in before:
                entry = _Entry(lone.surviving, before[target], points)
            elif time_passes and parent in before and model.spawn:
                entry = lone.spawned(before[parent], points)
            elif time_passes:
                entry = lone.born(scan_model, known.states[scan][index], points, scan == 0, rng)
            if entry is None:
                continue
            sensor_index = known.scans.sensor_indices[scan]
            own_model = entry.forward.compiled.scan_model(
                entry.state.time, scan_model.time, sensor_index, entry.points
            )
            state, frame = entry.forward.advance(entry.state, own_model, 0, rng)
            frame = _made_certain(frame, target, is_detected=len(entry.points) > 0)
            states[target] = state._replace(particles=frame.particles, owners=frame.owners)
            steps[target].append(_TargetStep(scan, own_model, frame))

    width = len(model.state_columns)
    filtered: list[list[Floats]] = [[] for _ in known.ids]
    smoothed: list[list[Floats]] = [[] for _ in known.ids]
    for own_steps in steps.values():
        for step, paths in zip(reversed(own_steps), _paths_backwards(own_steps, rng), strict=True):
            # OSPA is the root of a mean square. For a single target, that is the distance itself.
            order = 1 if len(known.ids[step.scan]) == 1 else 2
            estimate = partial(bayes_estimate, position=lone.compiled.position, cutoff=cutoff, order=order)
            particles = step.frame.particles
            filtered[step.scan].append(estimate(particles.weights, particles.states.T))
            smoothed[step.scan].append(estimate(paths.weights, paths.states))
    return BoundStates(
        filtered=[np.reshape(estimates, (-1, width)) for estimates in filtered],
        smoothed=[np.reshape(estimates, (-1, width)) for estimates in smoothed],
    )


def _made_certain(frame: Frame, target: int, is_detected: bool) -> Frame:
    """Given that the target exists, and that it gave the detection if there was one."""
    particles = frame.particles
    agrees = np.repeat((frame.detections >= 0) == is_detected, np.diff(particles.groups))
    weights = particles.weights * agrees
    if not weights.any():  # no particle could have given it
        weights = particles.weights
    return frame._replace(
        particles=particles._replace(weights=weights / weights.sum()),
        owners=np.full_like(frame.owners, target),
        tracks=frame.tracks[:0],
        evidence=frame.evidence[:0],
    )


def _paths_backwards(steps: list[_TargetStep], rng: Generator) -> Iterator[Paths]:
    """One certain target's sample paths at each of its steps, last step first."""
    paths = next(path_ends([steps[-1].frame], [steps[-1].scan_model], rng))
    yield paths
    for later, earlier in pairwise(reversed(steps)):
        paths = a_scan_earlier(paths, later.frame, later.scan_model, earlier.frame.particles, rng)
        yield paths
