"""The model's odds for each way in which a track can start, go on and end."""

from typing import NamedTuple

import numpy as np

from cphd.models.world import BirthComponents, World
from cphd.numerics.arrays import Floats, Ints
from cphd.numerics.gaussians import collapse
from cphd.tracks.footage import Beliefs, Footage, joined
from cphd.tracks.reach import Reach, daughters, reach, survivors

NO_PARENT = -1
LEAST_LINK = 1e-5  # the least chance of surviving unseen for which a gap is bridged
LEAST_START = 1e-5  # the least expected number of unseen newborn that is followed
_RESTING, _RESTING_TAILS = 0.5, 3.0  # of the reporters that may be still; and they swing at their moorings
_UNMODELLED = 1e-9  # the odds of a start or an end that the model rules out: one slip must not cost a track


class Starts(NamedTuple):
    """Per node, were it a target's first detection."""

    log_masses: Floats  # (nodes,)
    means: Floats  # (nodes, d)
    covariances: Floats  # (nodes, d, d)
    parents: Ints  # (nodes,), the owner that most likely spawned it, or NO_PARENT
    leads: Ints  # (nodes,), the scans by which the state comes before the detection
    # (nodes, sources): of the mass, from the Gaussian births, the Gaussian initial targets, uniform birth,
    # spawning, and last from nothing that the model allows
    shares: Floats


def links_and_ends(footage: Footage, states: Beliefs, dividing: Floats) -> tuple[Reach, Floats, Ints]:
    """For a target at each node: where it is next detected, and the log chance that it never is, nor is seen
    `dividing`.

    Also the scans for which its track then goes on: to the file's end, if it more likely lasts that long.
    """
    certain, world = states._replace(weights=footage.alive), footage.world
    still = _at_rest(world, certain) if world.report_rate and world.unseen else None
    certain = certain._replace(weights=certain.weights - still.weights) if still else certain

    def leaving(scan: int) -> list[Beliefs]:
        return [survivors(footage, scan, certain.rows(footage.nodes[scan - 1]))] if scan else []

    links, unseen, chances = reach(footage, leaving, LEAST_LINK, tails=footage.tails)
    if still:
        rests = reach(
            footage,
            lambda scan: [still.rows(footage.nodes[scan - 1])] * bool(scan),
            LEAST_LINK,
            tails=_RESTING_TAILS,
            resting=True,
        )
        links = Reach._make(map(np.concatenate, zip(links, rests[0], strict=True)))
        unseen = joined([unseen, rests[1]])
        chances = np.append(chances[0], rests[2][0]), np.append(chances[1], rests[2][1])
    never = np.maximum(1 - np.bincount(*chances, len(states.owners)) - dividing, _UNMODELLED)
    lasts = np.bincount(unseen.owners, unseen.weights, len(never)) > never / 2
    return links, np.log(never), lasts * (len(footage.times) - 1 - footage.scan_of)


def _at_rest(world: World, states: Beliefs) -> Beliefs:
    """The part of each belief that stays put, as a moored ship does: no noise suits both it and a mover."""
    unseen = list(world.unseen)
    speeds, spreads = (
        states.means[:, unseen],
        states.covariances[:, unseen][:, :, unseen] + 1e-300 * np.eye(len(unseen)),
    )
    distances = np.einsum("ni,ni->n", speeds, np.linalg.solve(spreads, speeds[..., None])[..., 0])
    return states._replace(weights=states.weights * _RESTING * np.exp(-distances / 2))


def parentless(world: World, gaussians: BirthComponents, initial: bool) -> Beliefs:
    """Gaussian births or initial targets, owned by their source's number less the count of sources."""
    first = len(gaussians.weights) + (0 if initial else len(world.initial.gaussian.weights))
    return Beliefs(np.arange(len(gaussians.weights)) - first, *gaussians[:3])


def appearing(footage: Footage, scan: int, parents: Beliefs) -> list[Beliefs]:
    """The targets that are new at a scan, given those of the scan before."""
    world = footage.world
    if footage.unseen is not None and not scan:
        return []
    found = [parentless(world, footage.passages[scan].births.gaussian, initial=False)]
    if not scan:
        first = parentless(world, world.initial.gaussian, initial=True)
        return [*found, survivors(footage, 0, first), *daughters(footage, 0, first)]
    if footage.unseen is not None and scan == 1:
        found.append(survivors(footage, 1, footage.unseen))
    # A division's daughters are weighed in pairs.
    return found if world.division else [*found, *daughters(footage, scan, parents)]


def starts(footage: Footage, parents: Beliefs, parent_rows: list[slice], barred: Ints) -> Starts:
    """Births, initial targets and the daughters of `parents`, whose rows at scan k are parent_rows[k].

    No node is spawned by the owner barred[node].
    """
    world = footage.world
    sources = len(world.one_step.births.gaussian.weights) + len(world.initial.gaussian.weights)
    # Uniform birth, and the start that the model rules out, take the state that the filter gave the node.
    count, means, covariances = (
        len(footage.points),
        *(field.copy() for field in footage.detection_posteriors[2:]),
    )
    totals = np.exp(np.logaddexp(footage.log_newborn, np.log(_UNMODELLED) + footage.log_clutter))

    def masses_of(pairs: Reach) -> Floats:
        return np.exp(pairs.log_masses) * ((pairs.owners < 0) | (pairs.owners != barred[pairs.nodes]))

    def merge(pairs: Reach) -> None:
        first, size = pairs.nodes[0], int(pairs.nodes[-1] - pairs.nodes[0]) + 1
        own = slice(first, first + size)
        totals[own], means[own], covariances[own] = collapse(
            np.concatenate([pairs.nodes - first, np.arange(size)]),
            size,
            np.concatenate([masses_of(pairs), totals[own]]),
            np.concatenate([pairs.means, means[own]]),
            np.concatenate([pairs.covariances, covariances[own]]),
        )

    pairs, _, _ = reach(
        footage,
        lambda scan: appearing(footage, scan, parents.rows(parent_rows[scan - 1])),
        LEAST_START,
        take_states=merge,
    )
    masses = masses_of(pairs)
    spawned = np.flatnonzero((masses > 0) & (pairs.owners >= 0))
    families, family = np.unique(pairs.owners[spawned] * count + pairs.nodes[spawned], return_inverse=True)
    by_mass = families[np.argsort(np.bincount(family, masses[spawned]), kind="stable")]
    likeliest = np.full(count, NO_PARENT)
    likeliest[by_mass % count] = by_mass // count  # the last assignment, the heaviest, stands
    shares = np.zeros((count, sources + 3))
    np.add.at(shares, (pairs.nodes, np.where(pairs.owners < 0, pairs.owners + sources, -2)), masses)
    shares[:, -3], shares[:, -1] = np.exp(footage.log_newborn), _UNMODELLED * np.exp(footage.log_clutter)
    shares /= totals[:, None]
    parent = np.where(shares[:, -2] > 0.5, likeliest, NO_PARENT)
    return Starts(np.log(totals), means, covariances, parent, np.zeros(count, np.int64), shares)
