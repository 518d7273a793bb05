"""Where the estimates of a hypothesis lie: at its heaviest places, and never between two."""

import numpy as np

from cphd.estimates.hypotheses import Hypotheses
from cphd.estimates.seats import Seats
from cphd.numerics.arrays import Floats, Ints
from cphd.numerics.boxes import members_of
from cphd.numerics.gaussians import Mixture
from cphd.numerics.kernel import inlined, kernel
from cphd.numerics.triangular import factorise, new_factor, whiten

# Two Gaussians are one place while d' (P + P')^-1 d is below this. For equal ones, the density half-way
# between them is then still three quarters of that at either mean.
_ONE_PLACE = 4.0


@inlined
def _together(
    parts: Mixture, i: int, j: int, position: Ints, spread: Floats, factor: Floats, offset: Floats
) -> bool:
    for a in range(len(position)):
        offset[a] = parts.means[i, position[a]] - parts.means[j, position[a]]
        for b in range(a + 1):
            row, column = position[a], position[b]
            spread[0, a, b] = parts.covariances[i, row, column] + parts.covariances[j, row, column]
    factorise(spread, 0, factor)
    return whiten(factor, offset) <= _ONE_PLACE


@kernel
def locate(parts: Mixture, hypotheses: Hypotheses, seats: Seats, position: Ints) -> Mixture:
    """The estimates, hypothesis by hypothesis. `position` are the state columns that make a place.

    Each takes one target's mass from the heaviest place left. Its covariance is the mean square error about
    it, so it also covers the places that got no estimate.
    """
    weights, means, covariances = parts
    owners = np.full(len(weights), -1)
    for i, home in enumerate(hypotheses.homes):
        h = seats.stands_for[home]
        if seats.counts[h] and hypotheses.informs[i] and weights[i] > 0:
            owners[i] = h
    starts, members = members_of(owners, len(seats.counts))
    total, width, size = seats.counts.sum(), means.shape[1], len(position)
    found = Mixture(np.empty(total), np.zeros((total, width)), np.zeros((total, width, width)))
    spread, factor, offset = np.empty((1, size, size)), new_factor(size), np.empty(size)
    leaders, masses, given = np.full(len(weights), -1), np.zeros(len(weights)), np.zeros(len(weights))
    row = 0
    for h in range(len(seats.counts)):
        own = members[starts[h] : starts[h + 1]]
        while len(own):  # the heaviest free part leads a place, and takes the free parts near it
            leader = -1
            for i in own:
                leader = i if leaders[i] < 0 and (leader < 0 or weights[i] > weights[leader]) else leader
            if leader < 0:
                break
            for i in own:
                if leaders[i] < 0 and (
                    i == leader or _together(parts, i, leader, position, spread, factor, offset)
                ):
                    leaders[i] = leader
                    masses[leader] += weights[i]
        chosen = np.empty(seats.counts[h], np.int64)
        for seat in range(len(chosen)):
            best = own[0]
            for i in own:
                if leaders[i] == i and (
                    leaders[best] != best or masses[i] - given[i] > masses[best] - given[best]
                ):
                    best = i
            chosen[seat] = best
            given[best] += 1
        for place in chosen:
            found.weights[row], counted = hypotheses.weights[h] / len(chosen), 0.0
            for i in own:
                for a in range(width if leaders[i] == place else 0):
                    found.means[row, a] += weights[i] / masses[place] * means[i, a]
            for i in own:
                if leaders[i] == place or not given[leaders[i]]:
                    counted += weights[i]
                    for a in range(width):
                        for b in range(width):
                            error = (means[i, a] - found.means[row, a]) * (means[i, b] - found.means[row, b])
                            value = covariances[i, a, b] + error - found.covariances[row, a, b]
                            found.covariances[row, a, b] += weights[i] / counted * value
            row += 1
    return found
