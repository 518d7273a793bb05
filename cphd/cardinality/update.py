"""The CPHD update of Vo, Vo and Cantoni (2007) for Poisson clutter, in a form that cannot overflow.

With q the normalised mass that is missed, a_z the mass that explains detection z and kappa_z the clutter
intensity there, the likelihood of n targets is

    exp(-clutter rate) n! [t^n] exp(q t) prod_z (kappa_z + a_z t).

Scaling t by any s > 0 turns each factor into a probability distribution: Poisson(q s) misses, and for each
detection a Bernoulli with odds a_z s / kappa_z. Their product P(n) is formed pairwise up a tree, and

    posterior(n) is proportional to u(n) P(n),    u(n) = rho(n) n! / s^n.

One pass back down the tree gives every leave-one-out term, with no subtraction or division of polynomials.
s is chosen so that P peaks where the posterior does, which lets every product be held on a short window.
"""

import math
from typing import NamedTuple

import numpy as np

from cphd.cardinality.distribution import DEEP_TAIL, TAIL, Cardinality
from cphd.cardinality.windows import add_scaled, bounds_above, poisson
from cphd.numerics.arrays import Floats, IntMatrix, Ints
from cphd.numerics.kernel import inlined, kernel

_PRODUCT_TAIL = 1e-40  # shorter windows are faster, but need recentring more often
_TRUSTED = np.log(1e20)  # what falls off the products weighs at most _PRODUCT_TAIL * max u / <u, P>
_MOST_ATTEMPTS = 40  # of recentring; each moves the mode by up to a window's width


class Update(NamedTuple):
    """The posterior cardinality, and how its mean divides between misses and detections."""

    posterior: Cardinality
    missed: float  # the expected number of targets that were missed
    origins: Floats  # (detections,), the probability that each came from a target
    log_likelihood: float  # of the scan, as a set; -inf if it is impossible, and then the rest is void
    log_gain: float  # bounds log(posterior weight / explained mass), hence the error of gating
    surprise: float  # the largest posterior(n) / predicted(n), which bounds the error of the window


@inlined
def _odds(log_odds: float) -> tuple[float, float, float]:
    """1 - p, p and log(1 + exp(-|log odds|)), each to full precision."""
    small = np.exp(-abs(log_odds))
    large = 1 / (1 + small)
    if log_odds > 0:
        return small * large, large, np.log1p(small)
    return large, small * large, np.log1p(small)


@kernel
def _centred_scale(log_ratios: Floats, miss: float, target: float) -> float:
    """The log s for which the mean of P is `target`, by bisection."""
    reach = 800.0
    for value in log_ratios:
        if value < np.inf:
            reach = max(reach, abs(value) + 50)
    low, high = -reach, reach
    while high - low > 1e-4 + 1e-14 * reach:
        middle = (low + high) / 2
        mean = np.exp(middle + np.log(miss))
        for value in log_ratios:
            mean += _odds(value + middle)[1]
        if mean < target:
            low = middle
        else:
            high = middle
    return high


@kernel
def _multiply_up(
    log_ratios: Floats, log_scale: float, miss_rate: float, cap: int, tail: float
) -> tuple[Floats, Ints, float]:
    """The product tree as a heap: node 1 is P, node i is node 2i times node 2i + 1, the last is the misses.

    Returns all coefficients; per node, their position, their number and the count of the first; and the
    sum of the detections' log(1 + exp(-|log odds|)).
    """
    leaves = len(log_ratios) + 1
    miss_offset, misses = poisson(miss_rate, cap, tail)
    values = np.zeros((2 * leaves + len(misses)) * (int(math.log2(leaves)) + 2))
    nodes = np.zeros((2 * leaves, 3), np.int64)
    log_norm, free = 0.0, 0
    for z in range(leaves - 1):
        values[free], values[free + 1], softening = _odds(log_ratios[z] + log_scale)
        log_norm += softening
        nodes[leaves + z, 0], nodes[leaves + z, 1] = free, 2
        free += 2
    add_scaled(values, free, misses, 0, len(misses), 1.0)
    nodes[-1, 0], nodes[-1, 1], nodes[-1, 2] = free, len(misses), miss_offset
    free += len(misses)
    for node in range(leaves - 1, 0, -1):
        left, right = 2 * node, 2 * node + 1
        offset = nodes[left, 2] + nodes[right, 2]
        size = max(0, min(nodes[left, 1] + nodes[right, 1] - 1, cap - offset + 1))
        for k in range(min(nodes[right, 1], size)):
            count = min(nodes[left, 1], size - k)
            add_scaled(values, free + k, values, nodes[left, 0], count, values[nodes[right, 0] + k])
        first, last = bounds_above(values, free, free + size, tail)
        nodes[node, 0], nodes[node, 1], nodes[node, 2] = first, last - first, offset + first - free
        free += size
    return values[:free], nodes, log_norm


@kernel
def _weigh_down(values: Floats, nodes: IntMatrix, root: Floats) -> Floats:
    """d<u, P> / d(each coefficient), given that of the root: a coefficient times it is a probability."""
    slopes = np.zeros(len(values))
    add_scaled(slopes, nodes[1, 0], root, 0, len(root), 1.0)
    for node in range(1, len(nodes) // 2):
        shift = nodes[2 * node, 2] + nodes[2 * node + 1, 2] - nodes[node, 2]
        for child in (2 * node, 2 * node + 1):
            sibling = child ^ 1
            for k in range(nodes[sibling, 1]):
                first = max(0, -shift - k)
                count = min(nodes[child, 1], nodes[node, 1] - shift - k) - first
                source = nodes[node, 0] + shift + k + first
                add_scaled(
                    slopes, nodes[child, 0] + first, slopes, source, count, values[nodes[sibling, 0] + k]
                )
    return slopes


@kernel
def update(
    predicted: Cardinality, miss: float, log_explained: Floats, log_clutter: Floats, clutter_rate: float
) -> Update:
    """Weigh a scan.

    For the predicted intensity normalised to mass 1: miss = integral of (1 - p_D), and for each detection z,
    log_explained = log integral of p_D g(z | x). log_clutter is the log clutter intensity at each detection.
    """
    offset, prior = predicted
    origins = np.zeros(len(log_explained))
    impossible = Update(predicted, 0.0, origins, -np.inf, np.inf, np.inf)
    log_ratios = np.empty(len(log_explained))
    active, certain, least_clutter, log_gain = 0, 0, np.inf, -np.inf
    for z in range(len(log_explained)):
        if log_clutter[z] > -np.inf:
            least_clutter = min(least_clutter, log_clutter[z])
        elif log_explained[z] > -np.inf:
            certain += 1
            log_gain = max(log_gain, -log_explained[z])
        else:
            return impossible
        if log_explained[z] > -np.inf:
            log_ratios[active] = log_explained[z] - log_clutter[z]
            active += 1
    log_ratios = log_ratios[:active]

    # log(rho(n) n!) for the counts that could have given this scan
    size, mean, target = len(prior), 0.0, -1
    log_prior = np.empty(size)
    for k in range(size):
        n = offset + k
        mean += n * prior[k]
        feasible = prior[k] > 0 and n >= certain and (miss > 0 or n <= active)
        log_prior[k] = np.log(prior[k]) + math.lgamma(n + 1.0) if feasible else -np.inf
        if feasible and (target < 0 or prior[k] > prior[target - offset]):
            target = n
    if target < 0:
        return impossible

    log_scale, tail = np.log(max(mean, 0.5)), _PRODUCT_TAIL
    posterior = np.empty(size)
    for attempt in range(_MOST_ATTEMPTS):
        miss_rate = np.exp(log_scale + np.log(miss))
        values, nodes, log_norm = _multiply_up(log_ratios, log_scale, miss_rate, offset + size - 1, tail)
        at, count, shift = nodes[1, 0], nodes[1, 1], nodes[1, 2] - offset
        best, mode, largest_u = -np.inf, target, -np.inf
        for k in range(size):
            log_u = log_prior[k] - (offset + k) * log_scale
            largest_u = max(largest_u, log_u)
            posterior[k] = log_u + np.log(values[at + k - shift]) if 0 <= k - shift < count else -np.inf
            if posterior[k] > best:
                best, mode = posterior[k], offset + k
        if largest_u - best < _TRUSTED or (attempt > 0 and mode == target):
            break
        if attempt + 1 < _MOST_ATTEMPTS:  # recentre P on the posterior's mode, and look deeper
            target, tail = mode, DEEP_TAIL
            reachable = min(max(float(target), certain + 0.25), np.inf if miss > 0 else active - 0.25)
            log_scale = _centred_scale(log_ratios, miss, reachable) if miss > 0 or active > certain else 0.0
    if best == -np.inf:
        return impossible

    total, surprise, one_more = 0.0, 0.0, 0.0
    for k in range(size):
        posterior[k] = np.exp(posterior[k] - best)
        total += posterior[k]
    root = np.zeros(count)  # u(n) / <u, P>
    for k in range(size):
        posterior[k] /= total
        if posterior[k] > 0:
            surprise = max(surprise, posterior[k] / prior[k])
            root[k - shift] = posterior[k] / values[at + k - shift]
            if k > shift:
                one_more += root[k - shift] * values[at + k - shift - 1]
    if 0 <= shift + count < size:  # the count just past the end of P
        log_u = log_prior[shift + count] - (offset + shift + count) * log_scale
        one_more += np.exp(log_u - best) / total * values[at + count - 1]
    slopes = _weigh_down(values, nodes, root)

    missed = 0.0
    for k in range(nodes[-1, 1]):
        missed += (nodes[-1, 2] + k) * values[nodes[-1, 0] + k] * slopes[nodes[-1, 0] + k]
    log_likelihood, leaf = best + np.log(total) + miss_rate + log_norm, 0
    for z in range(len(log_explained)):
        log_likelihood += max(log_clutter[z], log_explained[z] + log_scale)
        if log_explained[z] > -np.inf:
            origins[z] = min(1.0, values[2 * leaf + 1] * slopes[2 * leaf + 1])
            leaf += 1
    if least_clutter < np.inf:
        log_gain = max(log_gain, log_scale + np.log(one_more) - least_clutter)
    first, last = bounds_above(posterior, 0, size, TAIL)
    counts = Cardinality(offset + first, posterior[first:last])
    return Update(counts, missed, origins, log_likelihood - clutter_rate, log_gain, surprise)
