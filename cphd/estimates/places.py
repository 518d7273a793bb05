"""Where the estimates of a hypothesis lie: at its heaviest places, and never between two."""

import numpy as np

from cphd.estimates.hypotheses import Hypotheses
from cphd.estimates.seats import Seats
from cphd.numerics.arrays import Floats, Ints
from cphd.numerics.boxes import members_of
from cphd.numerics.gaussians import Mixture
from cphd.numerics.kernel import kernel, span, upto
from cphd.numerics.triangular import factorise, new_factor, whiten

# Two Gaussians are one place while d' (P + P')^-1 d is below this. For equal ones, the density half-way
# between them is then still three quarters of that at either mean.
_ONE_PLACE = 4.0


@kernel
def _places(parts: Mixture, starts: Ints, members: Ints, position: Ints) -> tuple[Ints, Floats]:
    """Each part's leader, and each leader's mass. In a range of `members`, the heaviest free part leads."""
    (weights, means, covariances), size = parts, len(position)
    leaders, masses = np.full(len(weights), -1), np.zeros(len(weights))
    spread, factor, offset = np.empty((1, size, size)), new_factor(size), np.empty(size)
    for h in range(len(starts) - 1):
        free = starts[h + 1] - starts[h]
        while free:
            leader = -1
            for k in span(starts[h], starts[h + 1]):
                i = members[k]
                leader = i if leaders[i] < 0 and (leader < 0 or weights[i] > weights[leader]) else leader
            for k in span(starts[h], starts[h + 1]):
                i = members[k]
                if leaders[i] >= 0:
                    continue
                for a, row in enumerate(position):
                    offset[a] = means[i, row] - means[leader, row]
                    for b, column in enumerate(position):
                        spread[0, a, b] = covariances[i, row, column] + covariances[leader, row, column]
                factorise(spread, 0, factor)
                if i == leader or whiten(factor, offset) <= _ONE_PLACE:
                    leaders[i], masses[leader], free = leader, masses[leader] + weights[i], free - 1
    return leaders, masses


@kernel
def locate(parts: Mixture, hypotheses: Hypotheses, seats: Seats, position: Ints) -> tuple[Mixture, Ints]:
    """The estimates, and the row of each hypothesis's first. `position` are the columns that make a place.

    Each takes one target's mass from the heaviest place left. Its covariance is the mean square error about
    it, so it also covers the places that got no estimate.
    """
    weights, means, covariances = parts
    owners, firsts, total = np.full(len(weights), -1), np.empty(len(seats.counts), np.int64), 0
    for i, home in enumerate(hypotheses.homes):
        h = seats.stands_for[home]
        if seats.counts[h] and hypotheses.informs[i] and weights[i] > 0:
            owners[i] = h
    for h, count in enumerate(seats.counts):
        firsts[h], total = total, total + count
    starts, members = members_of(owners, len(seats.counts))
    leaders, masses = _places(parts, starts, members, position)

    width, chosen, given = means.shape[1], np.empty(total, np.int64), np.zeros(len(weights))
    found = Mixture(np.zeros(total), np.zeros((total, width)), np.zeros((total, width, width)))
    for h, count in enumerate(seats.counts):
        for row in range(firsts[h], firsts[h] + count):
            best = leaders[members[starts[h]]]
            for k in span(starts[h], starts[h + 1]):
                place = leaders[members[k]]
                best = place if masses[place] - given[place] > masses[best] - given[best] else best
            chosen[row], given[best] = best, given[best] + 1
            for k in span(starts[h], starts[h + 1]):
                i = members[k]
                for a in upto(width if leaders[i] == best else 0):
                    found.means[row, a] += weights[i] / masses[best] * means[i, a]
        for row in range(firsts[h], firsts[h] + count):
            for k in span(starts[h], starts[h + 1]):
                i = members[k]
                if leaders[i] == chosen[row] or not given[leaders[i]]:
                    found.weights[row] += weights[i]
                    share = weights[i] / found.weights[row]
                    for a in upto(width):
                        for b in upto(width):
                            error = (means[i, a] - found.means[row, a]) * (means[i, b] - found.means[row, b])
                            change = covariances[i, a, b] + error - found.covariances[row, a, b]
                            found.covariances[row, a, b] += share * change
    return found, firsts
