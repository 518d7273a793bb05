"""The forward pass: the track-oriented multi-Bernoulli filter (Williams, 2015) with spawning, on particles.

It uses the CPHD's own prediction and proposal, on particles that know their track. Each detection that an
undetected target could have given opens a track, whose particles weigh as much as the probability that it
exists. Unlike in the CPHD, a track takes one detection at most, and a miss costs it alone. Data association
is by loopy belief propagation.
"""

from typing import NamedTuple

import numpy as np

from cphd.models.compiled import CompiledModel
from cphd.models.scan_model import ScanModel
from cphd.numerics.arrays import Bools, Floats, Ints
from cphd.numerics.association import NO_TRACK, LinkHypotheses, LinkMarginals, distinct_links, link_marginals
from cphd.numerics.boxes import members_of
from cphd.numerics.gating import Pairs, detections_of
from cphd.recursion.protocol import Generator, Newborn, Observation
from cphd.recursion.undetected import UndetectedIntensity, UndetectedTargets
from cphd.tracking.tracks import MISS
from smc_cphd.intensity import ParticleIntensity
from smc_cphd.peaks import subdivided
from smc_cphd.posterior import masses_by_detection, posterior_masses
from smc_cphd.records import Particles, Sources
from smc_cphd.tracking.merging import merged_owners

_EFFORT = 3  # times the filter's particles, since one lost peak spoils a track
_EFFORT_IF_LOCATED = 2  # fewer do if each detection fixes a position
_LOG_LEAST = np.log(1e-9)  # of the clutter's intensity: lighter pairs of a source and a detection are dropped
LEAST_SILENCE = 1e-9  # the chance of a miss or an end that the model rules out: one slip must not be fatal
_LONGEST_ODDS = 200.0  # as a logarithm; their products must not overflow


class Frame(NamedTuple):
    """The particles after one scan, and how they came from the last frame's.

    A track's key is the number of its first detection; after `merging`, that of its likeliest member.
    """

    particles: Particles
    owners: Ints  # (groups,), the key of each group's track, or NO_TRACK
    detections: Ints  # (groups,), counted through the whole run, or MISS
    ancestors: Ints  # (n,), each particle's group in the last frame, or -1 for a birth
    spawned: Bools  # (n,)
    tracks: Ints  # (tracks,), the keys in the last frame, ascending
    evidence: Floats  # (tracks,), by which this scan divided each one's masses


class ForwardState(NamedTuple):
    """All that the forward pass carries from one scan to the next."""

    time: float
    particles: Particles
    owners: Ints  # (groups,)
    undetected: UndetectedIntensity | None


class MultiBernoulliFilter:
    """The forward pass for one model. It holds no state of a run."""

    def __init__(self, compiled: CompiledModel) -> None:
        self.compiled = compiled
        self._intensity = ParticleIntensity(
            compiled, _EFFORT_IF_LOCATED if compiled.locates_position else _EFFORT
        )
        self._undetected_targets = UndetectedTargets(compiled) if compiled.has_uniform_birth else None

    def start(self, first_scan: float, rng: Generator) -> ForwardState:
        particles = self._intensity.initial(rng)
        return ForwardState(
            time=self.compiled.clock.before(first_scan),
            particles=particles,
            owners=np.full(len(particles.groups) - 1, NO_TRACK),
            undetected=self._undetected_targets.initial() if self._undetected_targets else None,
        )

    def advance(
        self, state: ForwardState, scan_model: ScanModel, first_detection: int, rng: Generator
    ) -> tuple[ForwardState, Frame]:
        """Take in one scan, whose detections are numbered from `first_detection`."""
        undetected = state.undetected
        newborn = Newborn.none(self.compiled.width)
        if self._undetected_targets and undetected:
            undetected, _ = self._undetected_targets.predict(undetected, scan_model, 0.0, np.ones(1))
            undetected, newborn = self._undetected_targets.explain(undetected, scan_model)
        clutter = scan_model.clutter
        observation = Observation(
            points=scan_model.detections,
            log_clutter=clutter.finite_log_intensity(scan_model.detections),
            newborn=newborn,
            log_floor=_LOG_LEAST + clutter.log_background,
            surprising=False,
        )
        sources, _ = self._intensity.predict(state.particles, scan_model, rng)
        frame = self._update(sources, state.owners, scan_model, observation, first_detection, rng)
        return ForwardState(scan_model.time, frame.particles, frame.owners, undetected), frame

    def _update(
        self,
        sources: Sources,
        owners: Ints,
        scan_model: ScanModel,
        observation: Observation,
        first_detection: int,
        rng: Generator,
    ) -> Frame:
        # Here tracks are numbered from 0. A last entry serves the index -1: of no cloud, group or track.
        keys = np.unique(owners[owners != NO_TRACK])
        track_of_group = np.append(
            np.where(owners == NO_TRACK, NO_TRACK, np.searchsorted(keys, owners)), NO_TRACK
        )
        track_of_cloud = np.append(
            np.where(sources.spawned, NO_TRACK, track_of_group[sources.ancestors]), NO_TRACK
        )
        track_of_source = np.repeat(track_of_cloud[:-1], np.diff(sources.clouds))

        def total_by_track(tracks: Ints, masses: Floats) -> Floats:
            return np.bincount(tracks + 1, masses, len(keys) + 1)[1:].astype(float)

        proposer = self._intensity.proposer(scan_model)
        pairing = proposer.pair(sources, scan_model, observation, rng)
        hypotheses, pairs = _by_hypothesis(pairing.pairs, track_of_source, len(keys))
        absent = np.maximum(1 - total_by_track(track_of_source, sources.weights), LEAST_SILENCE)
        log_clutter = observation.log_clutter[hypotheses.detections]

        def associate(log_masses: Floats, missed: Floats) -> LinkMarginals:
            odds = np.exp(np.minimum(log_masses - log_clutter, _LONGEST_ODDS))
            return link_marginals(hypotheses, odds, absent + missed, len(observation.points))

        # First the Gaussian prediction shares out the particles. The proposer sees each hypothesis as a
        # detection of its own, against a clutter that gives it just its marginal probability.
        missed = total_by_track(track_of_source, sources.weights * (1 - pairing.detection_probability))
        probabilities = associate(pairs.log_explained, missed).probabilities.clip(1e-300, 1 - LEAST_SILENCE)
        of_hypotheses = scan_model.with_only(hypotheses.detections)
        as_detections = observation._replace(
            points=of_hypotheses.detections,
            log_clutter=pairs.log_explained + np.log((1 - probabilities) / probabilities),
            newborn=observation.newborn.at(hypotheses.detections),
        )
        budget = self._intensity.budget_for(sources, observation)
        draw, states = proposer.draw(pairing._replace(pairs=pairs), of_hypotheses, as_detections, budget, rng)
        # Missed daughters leave their parent's group.
        track_changes = np.flatnonzero(np.diff(track_of_cloud[draw.clouds])) + 1
        draw = subdivided(draw, np.union1d(draw.groups, track_changes))

        # Then the particles' true weights decide. These arrays have an entry for each group.
        hypothesis = draw.detections
        track = track_of_cloud[draw.clouds[draw.groups[:-1]]]
        is_missed = hypothesis < 0
        _, log_masses = masses_by_detection(hypothesis, draw.log_masses, len(hypotheses.owners))
        missed = total_by_track(track, np.exp(np.where(is_missed, draw.log_masses, -np.inf)))
        marginals = associate(log_masses, missed)
        masses = posterior_masses(draw, log_masses, 1.0, marginals.probabilities)
        masses /= np.where(is_missed, np.append(marginals.evidence, 1.0)[track], 1.0)

        detections = np.append(first_detection + hypotheses.detections, MISS)[hypothesis]
        new_owners = np.where(track == NO_TRACK, detections, np.append(keys, NO_TRACK)[track])
        return Frame(
            particles=Particles(np.repeat(masses, np.diff(draw.groups)) * draw.weights, states, draw.groups),
            owners=merged_owners(new_owners, detections, masses),
            detections=detections,
            ancestors=np.append(sources.ancestors, -1)[draw.clouds],
            spawned=np.append(sources.spawned, False)[draw.clouds],
            tracks=keys,
            evidence=marginals.evidence,
        )


def _by_hypothesis(pairs: Pairs, track_of_source: Ints, track_count: int) -> tuple[LinkHypotheses, Pairs]:
    """The hypotheses of a track and a detection; and the pairs, with those in the place of detections."""
    detections = np.where(pairs.shares == 0, MISS, detections_of(pairs))
    hypotheses, hypothesis_of_pair = distinct_links(
        np.append(track_of_source, NO_TRACK)[pairs.sources], detections, track_count
    )
    starts, members = members_of(hypothesis_of_pair, len(hypotheses.owners))
    shares = pairs.shares[members]
    totals = np.add.reduceat(shares, starts[:-1])
    return hypotheses, Pairs(
        starts=starts,
        sources=pairs.sources[members],
        shares=shares / np.repeat(totals, np.diff(starts)),
        log_explained=pairs.log_explained[hypotheses.detections] + np.log(totals),
    )
