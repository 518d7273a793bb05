"""The odds of each way in which a mother could be replaced by two daughters, weighed together.

Their midpoint must lie at her place, and they must be about as far apart as daughters are. The two are
independent, and the change of variables from the pair of detections to them has a Jacobian of 1.
"""

from typing import NamedTuple

import numpy as np

from cphd.numerics.angles import wrap
from cphd.numerics.arrays import Bools, Floats, Ints, Matrices, Matrix
from cphd.numerics.boxes import members_of
from cphd.numerics.gaussians import collapse, condition
from cphd.numerics.kernel import kernel
from cphd.numerics.triangular import factorise, log_normal_density, new_factor, whiten
from cphd.recursion.kalman import averaged, measured
from cphd.tracks.footage import Beliefs, Footage, joined
from cphd.tracks.reach import daughters, pairs_of, survivors

_LEAST_CHANCE = 0.02  # of the misses that a mother or daughter is followed through
_REACH, _MIDPOINT_REACH = 30.0, 50.0  # squared standard deviations within which daughters and midpoints lie
_MOST_PAIRS = 8  # for one mother and scan: those whose midpoints fit best
_LOOSE = 1.0  # over the tails' degrees of freedom: the share of divisions with an untypical separation
_LATE = 4.0  # added to a late daughter's squared distance in that ranking, as she is less likely
_MIRROR_DOUBT = 1.5  # a mirror image is only worth about two thirds of a detection


class Divisions(NamedTuple):
    """Candidates. All are (n,) or (n, ...)."""

    mothers: Ints  # nodes
    firsts: Ints  # a daughter that is detected at once
    seconds: Ints  # the other, which may be detected a scan later
    log_masses: Floats
    scans: Ints  # at which the daughters appear
    means: Floats  # (n, d), of either daughter before her detection
    covariances: Floats  # (n, d, d)
    midpoints: Floats  # (n, m), the error of their midpoint
    separations: Floats  # (n, m)
    variances: Floats  # of a column of that error, as the model has it

    def rows(self, rows: Ints) -> "Divisions":
        return Divisions._make(field[rows] for field in self)


@kernel
def _opposite(starts: Ints, offsets: Matrix, prompt: Ints, spreads: Matrices) -> tuple[Ints, Ints, Ints]:
    """Mother i has the candidates from starts[i], of which those before prompt[i] are not late."""
    found = np.empty((3, _MOST_PAIRS * len(spreads)), np.int64)
    factor, middle, distances, count = (
        new_factor(offsets.shape[1]),
        np.empty(offsets.shape[1]),
        np.empty(_MOST_PAIRS),
        0,
    )
    for mother in range(len(spreads)):
        factorise(spreads, mother, factor)
        kept = 0
        for a in range(starts[mother], prompt[mother]):
            for b in range(a + 1, starts[mother + 1]):
                for c in range(len(middle)):
                    middle[c] = (offsets[a, c] + offsets[b, c]) / 2
                distance = whiten(factor, middle) + _LATE * (b >= prompt[mother])
                slot = kept if kept < _MOST_PAIRS else distances.argmax()
                if distance < (_MIDPOINT_REACH if kept < _MOST_PAIRS else distances[slot]):
                    found[0, count + slot], found[1, count + slot], found[2, count + slot] = mother, a, b
                    distances[slot], kept = distance, min(kept + 1, _MOST_PAIRS)
        count += kept
    return found[0, :count], found[1, :count], found[2, :count]


def log_student(errors: Floats, covariances: Floats, tails: float) -> Floats:
    """As for links: a Gaussian's peak, with the tails of Student's t."""
    peaks = log_normal_density(np.zeros_like(errors), covariances)
    halves = peaks - log_normal_density(errors, covariances)
    return peaks - (tails + errors.shape[1]) / 2 * np.log1p(2 * halves / tails)


def log_ring(separations: Floats, radius: float | Floats, variances: Floats, tails: float) -> Floats:
    """The density of a vector (n, m) of this length in a random direction, plus round Gaussian noise."""
    from scipy.special import gammaln, ive

    size, lengths = separations.shape[1], np.linalg.norm(separations, axis=1)
    order, pull = size / 2 - 1, np.clip(radius * lengths / variances, 1e-9, 1e9)
    turning = gammaln(size / 2) + order * np.log(2 / pull) + np.log(ive(order, pull))
    ring = turning - (lengths - radius) ** 2 / (2 * variances) - size / 2 * np.log(2 * np.pi * variances)
    whole = variances + radius**2 / size
    loose = -(tails + size) / 2 * np.log1p(lengths**2 / whole / tails) - size / 2 * np.log(2 * np.pi * whole)
    return np.logaddexp(np.log1p(-_LOOSE / tails) + ring, np.log(_LOOSE / tails) + loose)


def _log_apart(footage: Footage, separations: Floats, covariances: Floats, late: Bools) -> Floats:
    """`covariances` are the whole separation's, of which the ring is a part."""
    assert footage.world.division is not None
    if not ((radius := footage.world.division.separation) and footage.world.sees_position):
        return log_student(separations, covariances, footage.tails)
    # Daughters' opposite velocities carry them apart, so one that is seen late is further out.
    world, (survivor, daughter) = footage.world, footage.world.one_step.moves[:2]
    drift = 0.0
    if survivor.affine is not None and daughter.mirrored is not None:
        change = (survivor.affine[0] - np.eye(len(world.columns)))[world.position]
        drift = float(np.trace(change @ daughter.mirrored.opposite @ change.T))
    variances = np.maximum(np.einsum("nii->n", covariances) - radius**2 - late * drift, 1e-6 * radius**2)
    return log_ring(separations, radius + late * drift**0.5, variances / separations.shape[1], footage.tails)


def _at_scan(footage: Footage, scan: int, mothers: Beliefs, seen: Floats) -> Divisions:
    """This adds to each node's chance of being `seen` to divide."""
    world, time = footage.views[scan], footage.times[scan]
    sensing = world.sensing
    passage, count = footage.passages[scan], len(mothers.owners)
    halves = joined(daughters(footage, scan, mothers._replace(owners=np.arange(count))))
    expected_number, means, covariances = collapse(halves.owners, count, *halves[1:])
    apart = sum(
        share * (move.covariance - move.mirrored.shared)
        for share, move in zip(world.one_step.shares, passage.moves[1:], strict=True)
        if move.mirrored
    )
    image, chance = (
        measured(sensing, time, means, covariances),
        averaged(world.detection, time, means, covariances),
    )
    middle = measured(sensing, time, means, covariances - apart).covariances - sensing.covariance / 2
    chance = np.broadcast_to(chance, count)
    seen[mothers.owners] += expected_number / 2 * (1 - (1 - chance) ** 2)

    # For this scan and the next: its nodes, a daughter's image, and the chance that she is first seen there.
    looks = [(footage.nodes[scan], image, chance)]
    if (
        scan + 1 < len(footage.times)
        and footage.views[scan + 1].sensing is sensing
        and (1 - chance).max(initial=0) > _LEAST_CHANCE
    ):
        later = survivors(footage, scan + 1, Beliefs(mothers.owners, 1 - chance, means, covariances))
        looks.append(
            (
                footage.nodes[scan + 1],
                measured(sensing, footage.times[scan + 1], *later[2:]),
                later.weights * chance,
            )
        )
    candidates = []
    for delay, (nodes, view, _) in enumerate(looks):
        peaks = np.exp(-log_normal_density(np.zeros_like(view.means), view.covariances))
        pairs = pairs_of(view, peaks, world.own(footage.points[nodes]), sensing.periods, -_REACH / 2, np.inf)
        found = nodes.start + np.repeat(np.arange(nodes.stop - nodes.start), np.diff(pairs.starts))
        offsets = wrap(world.own(footage.points[found]) - view.means[pairs.sources], sensing.periods)
        candidates.append((pairs.sources, found, offsets, np.full(len(found), delay)))
    owners, found, offsets, lateness = map(np.concatenate, zip(*candidates, strict=True))
    starts, order = members_of(owners, count)
    prompt = starts[:-1] + np.bincount(owners[lateness == 0], minlength=count)
    mother, a, b = _opposite(starts, offsets[order], prompt, middle)
    a, b = order[a], order[b]

    late = lateness[b] > 0
    growth = (looks[-1][1].covariances - image.covariances)[mother] * late[:, None, None]
    midpoints, separations = (offsets[a] + offsets[b]) / 2, offsets[a] - offsets[b]
    with np.errstate(divide="ignore"):  # twice the chance of a division, as either daughter may be either
        log_masses = np.log(expected_number * chance)[mother] + np.log(
            np.where(late, looks[-1][2][mother], chance[mother])
        )
    log_masses += log_student(midpoints, spread := middle[mother] + growth / 4, footage.tails)
    log_masses += _log_apart(footage, separations, 4 * (image.covariances - middle)[mother] + growth, late)
    when = np.full(len(mother), scan)
    return Divisions(
        mothers.owners[mother],
        found[a],
        found[b],
        log_masses,
        when,
        means[mother],
        covariances[mother],
        world.padded(midpoints),
        world.padded(separations),
        np.einsum("nii->n", spread) / offsets.shape[1],
    )


def no_divisions(footage: Footage) -> Divisions:
    none, nobody, blank = (
        np.empty(0, np.int64),
        footage.detection_posteriors.rows(slice(0)),
        footage.points[:0],
    )
    return Divisions(none, none, none, np.empty(0), none, *nobody[2:], blank, blank, np.empty(0))


def divisions(footage: Footage, states: Beliefs) -> tuple[Divisions, Floats]:
    """Of a target at each node, at the next scan or after some misses; and its chance to be seen dividing."""
    certain = states._replace(weights=footage.alive)
    waiting, seen, found = certain.rows(slice(0)), np.zeros(len(states.owners)), [no_divisions(footage)]
    for scan in range(1, len(footage.times)) if footage.world.division else ():
        mothers = joined([waiting, certain.rows(footage.nodes[scan - 1])])
        if footage.passages[scan].steps:
            found.append(_at_scan(footage, scan, mothers, seen))
        waiting = survivors(footage, scan, mothers)
        missed = waiting.weights * (
            1 - averaged(footage.views[scan].detection, footage.times[scan], *waiting[2:])
        )
        waiting = waiting._replace(weights=missed).rows(np.flatnonzero(missed > _LEAST_CHANCE))
    return Divisions._make(map(np.concatenate, zip(*found, strict=True))), seen


def newborn_states(footage: Footage, chosen: Divisions) -> tuple[Floats, Floats]:
    """Of the first daughters and then the second, at the scan of the division.

    One that was missed there is placed opposite her sister.
    """
    count = len(chosen.mothers)
    means, covariances = np.tile(chosen.means, (2, 1)), np.tile(chosen.covariances, (2, 1, 1))
    nodes, scans = np.append(chosen.firsts, chosen.seconds), np.tile(chosen.scans, 2)
    for scan in np.unique(chosen.scans).tolist():
        rows, view = np.flatnonzero(scans == scan), footage.views[scan]
        sensing = view.sensing
        image, late = (
            measured(sensing, footage.times[scan], means[rows], covariances[rows]),
            footage.scan_of[nodes[rows]] > scan,
        )
        mirrored = 2 * image.means - view.own(footage.points[nodes[rows % count]])
        points = np.where(late[:, None], mirrored, view.own(footage.points[nodes[rows]]))
        image.covariances[late] *= _MIRROR_DOUBT
        each = np.arange(len(rows))
        means[rows], covariances[rows] = condition(
            means[rows], covariances[rows], image, points, sensing.periods, each, each
        )
    return means, covariances
