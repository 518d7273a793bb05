"""Track initiation: the likelihood that each node is a target's first detection, and that target's state.

A new target is an initial one, a birth or a daughter, and may be missed for some scans before it is detected.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cphd.models.birth_intensity import BirthComponents
from cphd.models.compiled import CompiledModel
from cphd.models.scan_model import ScanModel
from cphd.numerics.arrays import Floats, Ints
from cphd.numerics.gating import vagueness
from cphd.numerics.gaussians import Gaussians, Mixture, Moments
from cphd.numerics.records import concatenate_rows
from cphd.recursion.kalman import update_states
from cphd.recursion.one_point import initiate_states
from cphd.tracking.beliefs import Beliefs, join_beliefs
from cphd.tracking.gating import (
    CandidateLinks,
    GapModel,
    GatedScan,
    ScanPrediction,
    follow_through_misses,
    gate_scan,
    no_links,
    updated_along,
)
from cphd.tracking.graph import DetectionGraph
from cphd.tracking.link_scores import UNMODELLED

NO_PARENT = -1
_LEAST_START = 1e-5  # the least expected number of undetected new targets that is followed


class Parents(NamedTuple):
    """The targets that may spawn."""

    beliefs: Beliefs  # owned by tracks or, before there are any, by nodes
    rows_by_scan: Sequence[slice]


class StartShares(NamedTuple):
    """How the mass of each node's start divides among its causes. A node's shares sum to 1."""

    gaussian: (
        Floats  # (nodes, components): the model's Gaussian births, and then its Gaussian initial targets
    )
    uniform: Floats  # (nodes,)
    spawned: Floats  # (nodes,)
    unmodelled: Floats  # (nodes,), nothing that the model allows


class Starts(NamedTuple):
    """For each node, were it a target's first detection."""

    log_masses: Floats  # (nodes,), the intensity of first detections there
    states: Mixture  # the part of that intensity in each mode, in the rows of `Modes.rows_by_mode`
    parents: Ints  # (nodes,), the owner that most likely spawned it, or NO_PARENT
    shares: StartShares


def score_starts(
    graph: DetectionGraph, parents: Parents, own_tracks: Ints, about: Beliefs | None = None
) -> Starts:
    """The start at each node. `own_tracks` (nodes,) cannot be the parents of their own nodes.

    If `about` is given, each node's state comes from a sensor that is linearised about its row there.
    """
    nodes = graph.nodes
    mode_count = graph.compiled.modes.count
    masses = np.exp(np.logaddexp(graph.uniform_starts.log_masses, np.log(UNMODELLED) + nodes.log_clutter))
    unlinked = graph.uniform_starts.states
    states = Mixture(
        unlinked.weights * masses.repeat(mode_count), unlinked.means.copy(), unlinked.covariances.copy()
    )

    found = [no_links()]
    for prediction in follow_new_targets(graph, parents):
        gated = gate_scan(graph, prediction, _LEAST_START, np.inf)
        if gated is None or not len(gated.sources):
            continue
        links = gated.links
        links.log_masses[(links.owners >= 0) & (links.owners == own_tracks[links.nodes])] = -np.inf
        _merge_into(states, graph, prediction, gated, about)
        found.append(links)

    links = concatenate_rows(found)
    totals = states.weights.reshape(-1, mode_count).sum(axis=1)
    shares = _shares(graph, links, totals)
    parent_of = np.where(shares.spawned > 0.5, _likeliest_parents(links, graph.node_count), NO_PARENT)
    return Starts(np.log(totals), states, parent_of, shares)


def follow_new_targets(graph: DetectionGraph, parents: Parents) -> Iterator[ScanPrediction]:
    """The new targets that have not yet been detected, scan by scan.

    A daughter is owned by her parent's owner. Gaussian births and initial targets have negative owners.
    """
    return follow_through_misses(
        GapModel(graph), lambda scan: _new_targets(graph, scan, parents), _LEAST_START
    )


def initial_targets(compiled: CompiledModel) -> Beliefs:
    """The model's Gaussian initial targets, before the first scan."""
    components = compiled.initial.gaussian
    return _parentless(components, first_owner=-len(components.weights))


def _gaussian_component_count(compiled: CompiledModel) -> int:
    """Owners count back from -1 through the initial targets, and then through the births."""
    return len(compiled.one_step.births.gaussian.weights) + len(compiled.initial.gaussian.weights)


def _parentless(components: BirthComponents, first_owner: int) -> Beliefs:
    owners = first_owner + np.arange(len(components.weights))
    return Beliefs(owners, components.weights, components.means, components.covariances)


def _new_targets(graph: DetectionGraph, scan: int, parents: Parents) -> list[Beliefs]:
    """The targets that are new at this scan, or that no earlier scan of the graph could have detected."""
    if scan == 0 and graph.is_carried_over:
        return []
    compiled = graph.compiled
    births = graph.scan_models[scan].dynamics.births.gaussian
    found = [compiled.modes.with_one_mode_each(_parentless(births, -_gaussian_component_count(compiled)))]
    if scan == 0:
        initial = initial_targets(compiled)
        return [*found, graph.survivors_by_mode(0, initial), *graph.daughters(0, initial)]
    if scan == 1 and graph.undetected is not None:
        found.append(graph.survivors_by_mode(1, graph.undetected))
    if not compiled.division:  # a division's daughters are scored in pairs, by `divisions`
        found += graph.daughters(scan, parents.beliefs.rows(parents.rows_by_scan[scan - 1]))
    return found


def _merge_into(
    states: Mixture,
    graph: DetectionGraph,
    prediction: ScanPrediction,
    gated: GatedScan,
    about: Beliefs | None,
) -> None:
    """Add each link's mass and updated state to those of its node and mode, by moment matching. In place."""
    scan = prediction.scan
    nodes = graph.nodes_by_scan[scan]
    detections = gated.links.nodes - nodes.start
    scan_model = graph.scan_models[scan]
    if about is None:
        updated = updated_along(graph, prediction, gated)
        vague = _vague_links(scan_model, gated)
        if len(vague):
            of_links = graph.scan_of_nodes(scan).with_only(detections[vague])
            located = initiate_states(of_links, graph.compiled.unseen_prior(scan_model.sensor))
            sharper = _updated_about(graph, prediction, gated, vague, located)
            updated.means[vague] = sharper.means
            updated.covariances[vague] = sharper.covariances
    else:
        every = np.arange(len(detections))
        updated = _updated_about(graph, prediction, gated, every, about.rows(gated.links.nodes))
    modes = scan_model.modes
    own = slice(nodes.start * modes.count, nodes.stop * modes.count)
    count = own.stop - own.start
    places = detections * modes.count + modes.of(updated.means)
    from_links = Beliefs(places, np.exp(gated.links.log_masses), updated.means, updated.covariances)
    so_far = Beliefs(np.arange(count), states.weights[own], states.means[own], states.covariances[own])
    merged = join_beliefs([from_links, so_far]).collapsed(count)
    states.weights[own] = merged.weights
    states.means[own] = merged.means
    states.covariances[own] = merged.covariances


def _vague_links(scan_model: ScanModel, gated: GatedScan) -> Ints:
    """Those from a prior so wide that a radar bends across it. Its detection is the place to linearise."""
    if scan_model.measurement.matrix is not None or not scan_model.sensor.locates_position:
        return np.empty(0, np.int64)
    return np.flatnonzero(vagueness(gated.expected.covariances, scan_model.noise.volume)[gated.sources] > 1)


def _updated_about(
    graph: DetectionGraph, prediction: ScanPrediction, gated: GatedScan, links: Ints, about: Gaussians
) -> Moments:
    """The Kalman update along these links, with the sensor linearised about a Gaussian for each."""
    nodes = gated.links.nodes[links]
    priors = prediction.detected.rows(gated.sources[links])
    expected = graph.expected_detections(prediction.scan, priors, nodes, about)
    return update_states(graph.scan_models[prediction.scan], priors, expected, graph.nodes.points, nodes)


def _shares(graph: DetectionGraph, links: CandidateLinks, totals: Floats) -> StartShares:
    masses = np.exp(links.log_masses)
    is_spawned = links.owners >= 0
    component_count = _gaussian_component_count(graph.compiled)
    gaussian = np.zeros((graph.node_count, component_count))
    if component_count:
        born = ~is_spawned
        np.add.at(gaussian, (links.nodes[born], links.owners[born] + component_count), masses[born])
    return StartShares(
        gaussian=gaussian / totals[:, None],
        uniform=np.exp(graph.uniform_starts.log_masses) / totals,
        spawned=np.bincount(links.nodes[is_spawned], masses[is_spawned], graph.node_count) / totals,
        unmodelled=UNMODELLED * np.exp(graph.nodes.log_clutter) / totals,
    )


def _likeliest_parents(links: CandidateLinks, node_count: int) -> Ints:
    """For each node, the owner whose daughters have most mass there, over all scans and spawn components."""
    masses = np.exp(links.log_masses)
    spawned = np.flatnonzero((masses > 0) & (links.owners >= 0))
    pairs, pair_of_link = np.unique(
        links.owners[spawned] * node_count + links.nodes[spawned], return_inverse=True
    )
    lightest_first = pairs[np.argsort(np.bincount(pair_of_link, masses[spawned]), kind="stable")]
    parents = np.full(node_count, NO_PARENT)
    parents[lightest_first % node_count] = lightest_first // node_count  # the last assignment stands
    return parents
