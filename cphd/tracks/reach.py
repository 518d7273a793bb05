"""Which later detections a target could next give, after any number of misses."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cphd.numerics.arrays import Floats, Ints
from cphd.numerics.gating import Pairs, gate
from cphd.numerics.gaussians import TransformedMoments, condition
from cphd.recursion.kalman import averaged, branched, measured
from cphd.tracks.footage import Beliefs, Footage, joined

_LONGEST_GAP = 200  # scans: bounds the work where a target can hide for ever
# Real targets report at rates of their own. A gamma law of this shape over the rates makes a long silence
# far likelier than one Poisson process would.
_REGULARITY = 2.0
_LONGEST_REST = 80  # usual gaps between reports: bounds the work, as _LONGEST_GAP does
_PAIRS_AT_ONCE = 100_000  # with their states, which in a long film would fill the memory
_NO_NEWBORN = np.empty(0)


class Reach(NamedTuple):
    """The density with which each owner's target is next detected at each node."""

    owners: Ints  # (pairs,)
    nodes: Ints  # (pairs,)
    log_masses: Floats  # (pairs,)
    means: Floats  # (pairs, d), its state given that detection; empty except for `take_states`
    covariances: Floats  # (pairs, d, d)


def survivors(footage: Footage, scan: int, beliefs: Beliefs) -> Beliefs:
    """Beliefs at the scan before, carried to this one."""
    if not len(beliefs.owners):
        return beliefs
    passage = footage.passages[scan]
    carried, _ = branched(passage, *beliefs[1:])
    return Beliefs(beliefs.owners, carried[0], *footage.moved(scan, passage.moves[0], *beliefs[2:])[:2])


def daughters(footage: Footage, scan: int, beliefs: Beliefs) -> list[Beliefs]:
    """The daughters, at this scan, of beliefs at the scan before: one set for each spawn component."""
    passage = footage.passages[scan]
    carried, _ = branched(passage, *beliefs[1:])
    return [
        Beliefs(beliefs.owners, weights, *footage.moved(scan, move, *beliefs[2:])[:2])
        for weights, move in zip(carried[1:], passage.moves[1:], strict=True)
    ]


def pairs_of(
    image: TransformedMoments,
    weights: Floats,
    points: Floats,
    periods: Floats,
    log_floor: float,
    tails: float,
) -> Pairs:
    """`gate`, for Gaussians that each have their own spread."""
    expected, patches = image.means.T.copy(), np.arange(len(weights) + 1)
    return gate(expected, weights, patches, image.covariances, points, periods, _NO_NEWBORN, log_floor, tails)


def reach(
    footage: Footage,
    arrivals: Callable[[int], list[Beliefs]],
    least: float,
    *,
    take_states: Callable[[Reach], None] | None = None,
    tails: float = np.inf,
    resting: bool = False,
) -> tuple[Reach, Beliefs, tuple[Ints, Floats]]:
    """Follow arrivals(scan), predicted to that scan, through misses until their weight is below `least`.

    Returns the pairs; the targets still unseen at the end; and as owners and weights, all the chances that
    the targets had to be detected. `resting` ones stay where they are. Only `take_states` sees the pairs'
    states: it is given the pairs of some whole scans at a time.
    """
    waiting, arrived = footage.detection_posteriors.rows(slice(0)), np.empty(0, np.int64)
    no_states, rate, times = waiting[2:], footage.world.report_rate, np.array(footage.times)
    found, owners, detected = (
        [Reach(arrived, arrived, waiting.weights, *no_states)],
        [arrived],
        [waiting.weights],
    )
    batch, held = list[Reach](), 0

    def hand_over() -> None:
        if take_states and batch:
            take_states(Reach._make(map(np.concatenate, zip(*batch, strict=True))))
        batch.clear()

    longest = len(times) if rate else _LONGEST_GAP * len(footage.world.views)
    for scan, (time, nodes, view) in enumerate(zip(footage.times, footage.nodes, footage.views, strict=True)):
        carried = (
            waiting._replace(weights=branched(footage.passages[scan], *waiting[1:])[0][0])
            if resting
            else survivors(footage, scan, waiting)
        )
        beliefs, sensing = joined([carried, *arrivals(scan)]), view.sensing
        if not len(beliefs.owners):
            continue
        arrived = np.concatenate([arrived, np.full(len(beliefs.owners) - len(arrived), scan)])
        chance, wanted = averaged(view.detection, time, *beliefs[2:]), arrived > scan - longest
        if rate and tails < np.inf:
            silences = (times[scan - 1] - times[arrived - 1]) / view.clock.step
            chance = -np.expm1(-rate * footage.passages[scan].steps / (1 + rate * silences / _REGULARITY))
            wanted &= rate * silences < _LONGEST_REST if resting else time < footage.horizons[beliefs.owners]
        owners.append(beliefs.owners)
        detected.append(beliefs.weights * chance)
        if len(points := view.own(footage.points[nodes])):
            image, log_floor = measured(sensing, time, *beliefs[2:]), np.log(least) + view.log_background
            pairs = pairs_of(image, detected[-1], points, sensing.periods, log_floor, tails)
            targets = np.arange(len(points)).repeat(pairs.starts[1:] - pairs.starts[:-1])
            log_masses = np.log(np.maximum(pairs.shares, 1e-300)) + pairs.log_explained[targets]
            found.append(Reach(beliefs.owners[pairs.sources], nodes.start + targets, log_masses, *no_states))
            if take_states and len(targets):
                moments = condition(*beliefs[2:], image, points, sensing.periods, pairs.sources, targets)
                batch.append(Reach(*found[-1][:3], *moments))
                if (held := held + len(targets)) > _PAIRS_AT_ONCE:
                    hand_over()
                    held = 0
        missed = beliefs.weights - detected[-1]
        (kept,) = ((missed > least) & wanted).nonzero()
        if rate and len(kept) < len(missed):  # those that are let go would have reported later
            owners.append(beliefs.owners[~wanted])
            detected.append(missed[~wanted])
        waiting, arrived = Beliefs(beliefs.owners, missed, *beliefs[2:]).rows(kept), arrived[kept]
    hand_over()
    chances = np.concatenate(owners), np.concatenate(detected)
    return Reach(*map(np.concatenate, zip(*found, strict=True))), waiting, chances
