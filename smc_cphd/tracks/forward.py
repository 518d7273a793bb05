"""The forward pass: the filter's own prediction and proposal, on particles that know their target.

Each detection that an unseen target could have given opens a track, whose particles weigh as much as the
probability that it exists. Unlike in the CPHD, a track takes one detection at most, and a miss costs it
alone: this is the track-oriented multi-Bernoulli filter of Williams (2015), with spawning.
"""

from typing import NamedTuple

import numpy as np

from cphd.models.world import World
from cphd.numerics.arrays import Bools, Floats, Ints
from cphd.numerics.association import UNSEEN, Claims, Verdict, claims_of, weigh_claims
from cphd.numerics.boxes import members_of
from cphd.numerics.gating import Pairs
from cphd.recursion.passage import Passage, Passages
from cphd.recursion.protocol import Generator, Newborn, Observation
from cphd.recursion.undetected import UndetectedIntensity, UndetectedTargets
from smc_cphd.intensity import ParticleIntensity
from smc_cphd.peaks import subdivided
from smc_cphd.posterior import masses_by_detection, posterior_masses
from smc_cphd.records import Particles

# Times the filter's particles, since one lost mode spoils a track. Fewer do if detections fix positions.
_EFFORT, _EFFORT_IF_LOCATED = 3, 2
_LOG_LEAST = np.log(1e-9)  # of the clutter's intensity: lighter pairs of a source and a detection are dropped
LEAST_SILENCE = 1e-9  # the chance of a miss or an end that the model rules out: one slip must not be fatal
_LONGEST_ODDS = 200.0  # as a logarithm; their products must not overflow


class Frame(NamedTuple):
    """The particles after one scan, and how they came from the last frame's."""

    particles: Particles
    owners: Ints  # (groups,), the id of each group's track, or UNSEEN
    detections: Ints  # (groups,), counted through the whole run, or -1
    ancestors: Ints  # (n,), each particle's group in the last frame, or -1 for a birth
    spawned: Bools  # (n,)
    passage: Passage
    tracks: Ints  # (tracks,), the ids in the last frame, ascending
    evidence: Floats  # (tracks,), by which this scan divided each one's masses


class Front(NamedTuple):
    """All that the forward pass carries from one scan to the next."""

    time: float
    particles: Particles
    owners: Ints
    pool: UndetectedIntensity | None


class Forward:
    def __init__(self, world: World) -> None:
        self._world, self.passages = world, Passages(world)
        self._effort = _EFFORT_IF_LOCATED if world.locates else _EFFORT
        self._undetected = UndetectedTargets(world) if world.has_uniform_birth else None

    def start(self, first_scan: float, rng: Generator) -> Front:
        particles, pool = (
            ParticleIntensity(self._world, self._effort).initial(rng),
            self._undetected.initial() if self._undetected else None,
        )
        owners = np.full(len(particles.groups) - 1, UNSEEN)
        return Front(self._world.model.time.before(first_scan), particles, owners, pool)

    def advance(
        self, front: Front, time: float, points: Floats, sensor: int, counted: int, rng: Generator
    ) -> tuple[Front, Frame]:
        passage, undetected, pool = self.passages.between(front.time, time), self._undetected, front.pool
        view = self._world.view(sensor, passage.steps)
        points, newborn = view.own(points), Newborn.none(len(view.columns))
        if undetected and pool:
            pool, newborn = undetected.explain(
                undetected.predict(pool, passage, 0.0, np.ones(1))[0], view, points, time
            )
        floor = _LOG_LEAST + view.log_background
        scan = Observation(time, points, view.finite_log_clutter(points), newborn, floor, False)
        frame = _advance(
            ParticleIntensity(view, self._effort), front.particles, front.owners, passage, scan, counted, rng
        )
        return Front(time, frame.particles, frame.owners, pool), frame


def _advance(
    intensity: ParticleIntensity,
    particles: Particles,
    owners: Ints,
    passage: Passage,
    scan: Observation,
    counted: int,
    rng: Generator,
) -> Frame:
    """A new track's id is the number of its first detection, of which `counted` came before this scan."""
    sources, _ = intensity.predict(particles, passage, rng)
    pairing = intensity.proposer.pair(sources, scan, rng)

    # Here tracks are numbered from 0. A last entry serves the index -1: of no cloud, group or track.
    tracks = np.unique(owners[owners != UNSEEN])
    of_group = np.append(np.where(owners == UNSEEN, UNSEEN, np.searchsorted(tracks, owners)), UNSEEN)
    of_cloud = np.append(np.where(sources.spawned, UNSEEN, of_group[sources.ancestors]), UNSEEN)
    of_source = np.repeat(of_cloud[:-1], np.diff(sources.clouds))
    claims, pairs = _by_owner(pairing.pairs, of_source, len(tracks))

    def by_track(owner: Ints, masses: Floats) -> Floats:
        return np.bincount(owner + 1, masses, len(tracks) + 1)[1:].astype(float)

    gone = np.maximum(1 - by_track(of_source, sources.weights), LEAST_SILENCE)
    log_clutter = scan.log_clutter[claims.detections]

    def verdict_on(log_masses: Floats, missed: Floats) -> Verdict:
        odds = np.exp(np.minimum(log_masses - log_clutter, _LONGEST_ODDS))
        return weigh_claims(claims, odds, gone + missed, len(scan.points))

    # The Gaussian prediction shares out the particles. A clutter that gives each claim its odds does that.
    likely, _ = verdict_on(pairs.log_explained, by_track(of_source, sources.weights * (1 - pairing.chance)))
    likely = likely.clip(1e-300, 1 - LEAST_SILENCE)
    rivalry = pairs.log_explained + np.log((1 - likely) / likely)
    claimed = scan._replace(points=scan.points[claims.detections], log_clutter=rivalry)
    draw, states = intensity.proposer.draw(
        pairing._replace(pairs=pairs), claimed, intensity.budget_for(sources, scan), rng
    )
    changes = (
        np.flatnonzero(np.diff(of_cloud[draw.clouds])) + 1
    )  # missed daughters leave their parent's group
    draw = subdivided(draw, np.union1d(draw.groups, changes))

    # Then the particles' true weights decide.
    claim, owner = draw.detections, of_cloud[draw.clouds[draw.groups[:-1]]]
    _, log_masses = masses_by_detection(claim, draw.log_masses, len(claims.owners))
    unseen = np.exp(np.where(claim < 0, draw.log_masses, -np.inf))
    verdict = verdict_on(log_masses, by_track(owner, unseen))
    masses = posterior_masses(draw, log_masses, 1.0, verdict.claims)
    masses /= np.where(claim < 0, np.append(verdict.evidence, 1.0)[owner], 1.0)

    detections = np.append(counted + claims.detections, -1)[claim]
    return Frame(
        Particles(np.repeat(masses, np.diff(draw.groups)) * draw.weights, states, draw.groups),
        np.where(owner == UNSEEN, detections, np.append(tracks, UNSEEN)[owner]),
        detections,
        np.append(sources.ancestors, -1)[draw.clouds],
        np.append(sources.spawned, False)[draw.clouds],
        passage,
        tracks,
        verdict.evidence,
    )


def _by_owner(pairs: Pairs, owners: Ints, tracks: int) -> tuple[Claims, Pairs]:
    """The same pairs, with a claim in the place of each detection. `owners` are the sources'."""
    detections = np.repeat(np.arange(len(pairs.log_explained)), np.diff(pairs.starts))
    detections[pairs.shares == 0] = -1
    claims, numbers = claims_of(np.append(owners, UNSEEN)[pairs.sources], detections, tracks)
    starts, members = members_of(numbers, len(claims.owners))
    shares = pairs.shares[members]
    totals = np.add.reduceat(shares, starts[:-1])
    log_masses = pairs.log_explained[claims.detections] + np.log(totals)
    return claims, Pairs(
        starts, pairs.sources[members], shares / np.repeat(totals, np.diff(starts)), log_masses
    )
