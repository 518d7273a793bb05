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
from cphd.numerics.arrays import Floats, Ints
from cphd.numerics.kernel import inlined, kernel, subroutine

_PRODUCT_TAIL = 1e-40  # shorter windows are faster, but need recentring more often
_TRUSTED = np.log(1e20)  # what falls off the products weighs at most _PRODUCT_TAIL * max u / <u, P>
_MOST_ATTEMPTS = 40  # of recentring; each shifts the peak of P by up to a window's width
_ROOT = 1  # the node of the product tree that holds P


class Update(NamedTuple):
    """The posterior cardinality, and how its mean divides between misses and detections."""

    posterior: Cardinality
    missed: float  # the expected number of targets that were missed
    origins: Floats  # (detections,), the probability that each came from a target
    log_likelihood: float  # of the scan, as a set; -inf if it is impossible, and then the rest is void
    log_gain: float  # bounds log(posterior weight / explained mass), hence the error of gating
    surprise: float  # the largest posterior(n) / predicted(n), which bounds the error of the window


class _Evidence(NamedTuple):
    """What a scan says about the number of targets."""

    miss: float  # q
    log_ratios: Floats  # log(a_z / kappa_z) for each detection that a target could explain, in order
    certain: int  # the number of detections that cannot be clutter
    is_possible: bool  # false if some detection can be neither a target nor clutter


class _ProductTree(NamedTuple):
    """The pairwise products that lead to P, as a heap: node i is node 2i times node 2i + 1.

    The leaves are the detections' Bernoulli factors, in order, and last the Poisson factor of the misses.
    """

    values: Floats  # the coefficients of all nodes, those of the detections first
    starts: Ints  # (nodes,), where each node's coefficients start in `values`
    sizes: Ints  # (nodes,), how many it has
    offsets: Ints  # (nodes,), the count to which its first belongs
    log_norm: float  # the sum of the detections' log(1 + exp(-|log odds|))


class _Scaled(NamedTuple):
    """The unnormalised posterior at one scale s."""

    log_scale: float  # log s
    miss_rate: float  # q s
    tree: _ProductTree
    log_terms: Floats  # log(u(n) P(n)), on the predicted cardinality's window
    log_largest: float  # the largest of those


@inlined
def _bernoulli(log_odds: float) -> tuple[float, float, float]:
    """1 - p, p and log(1 + exp(-|log odds|)), each to full precision."""
    small = np.exp(-abs(log_odds))
    large = 1 / (1 + small)
    if log_odds > 0:
        return small * large, large, np.log1p(small)
    return large, small * large, np.log1p(small)


@subroutine
def _evidence_of(miss: float, log_explained: Floats, log_clutter: Floats) -> _Evidence:
    """Leave out the detections that can only be clutter, since their factors do not depend on the count."""
    log_ratios = np.empty(len(log_explained))
    explicable = 0
    certain = 0
    is_possible = True
    for z in range(len(log_explained)):
        can_be_clutter = log_clutter[z] > -np.inf
        if log_explained[z] > -np.inf:
            log_ratios[explicable] = log_explained[z] - log_clutter[z]
            explicable += 1
            if not can_be_clutter:
                certain += 1
        elif not can_be_clutter:
            is_possible = False
    return _Evidence(miss, log_ratios[:explicable], certain, is_possible)


@subroutine
def _feasible_prior(predicted: Cardinality, evidence: _Evidence) -> tuple[Floats, int]:
    """log(rho(n) n!), or -inf where n targets cannot give the scan; and the likeliest n that can, or -1."""
    prior = predicted.probabilities
    log_prior = np.empty(len(prior))
    likeliest = -1
    for k in range(len(prior)):
        n = predicted.offset + k
        too_few = n < evidence.certain
        too_many = n > len(evidence.log_ratios) and not evidence.miss > 0
        if prior[k] > 0 and not (too_few or too_many):
            log_prior[k] = np.log(prior[k]) + math.lgamma(n + 1.0)
            if likeliest < 0 or prior[k] > prior[likeliest - predicted.offset]:
                likeliest = n
        else:
            log_prior[k] = -np.inf
    return log_prior, likeliest


@kernel
def _centred_scale(evidence: _Evidence, count: int) -> float:
    """The log s for which the mean of P is as near to `count` as it can be, by bisection."""
    # The mean lies strictly above the certain detections and, with no misses, strictly below all of them.
    wanted = max(float(count), evidence.certain + 0.25)
    if not evidence.miss > 0:
        if len(evidence.log_ratios) == evidence.certain:  # no factor depends on s
            return 0.0
        wanted = min(wanted, len(evidence.log_ratios) - 0.25)

    bound = 800.0
    for log_ratio in evidence.log_ratios:
        if log_ratio < np.inf:
            bound = max(bound, abs(log_ratio) + 50)
    low = -bound
    high = bound
    while high - low > 1e-4 + 1e-14 * bound:
        middle = (low + high) / 2
        mean = np.exp(middle + np.log(evidence.miss))
        for log_ratio in evidence.log_ratios:
            _, from_target, _ = _bernoulli(log_ratio + middle)
            mean += from_target
        if mean < wanted:
            low = middle
        else:
            high = middle
    return high


@kernel
def _multiply_up(
    log_ratios: Floats, log_scale: float, miss_rate: float, cap: int, tail: float
) -> _ProductTree:
    """Form P from its factors, without counts above `cap` or coefficients below `tail`."""
    leaves = len(log_ratios) + 1
    miss_offset, misses = poisson(miss_rate, cap, tail)
    levels = int(math.log2(leaves)) + 2
    values = np.zeros((2 * leaves + len(misses)) * levels)
    starts = np.zeros(2 * leaves, np.int64)
    sizes = np.zeros(2 * leaves, np.int64)
    offsets = np.zeros(2 * leaves, np.int64)
    used = 0  # of `values`

    log_norm = 0.0
    for z in range(leaves - 1):
        from_clutter, from_target, own_log_norm = _bernoulli(log_ratios[z] + log_scale)
        values[used] = from_clutter
        values[used + 1] = from_target
        log_norm += own_log_norm
        starts[leaves + z] = used
        sizes[leaves + z] = 2
        used += 2

    add_scaled(values, used, misses, 0, len(misses), 1.0)
    starts[-1] = used
    sizes[-1] = len(misses)
    offsets[-1] = miss_offset
    used += len(misses)

    for node in range(leaves - 1, 0, -1):
        left = 2 * node
        right = 2 * node + 1
        offset = offsets[left] + offsets[right]
        size = max(0, min(sizes[left] + sizes[right] - 1, cap - offset + 1))
        for k in range(min(sizes[right], size)):
            count = min(sizes[left], size - k)
            add_scaled(values, used + k, values, starts[left], count, values[starts[right] + k])
        first, last = bounds_above(values, used, used + size, tail)
        starts[node] = first
        sizes[node] = last - first
        offsets[node] = offset + first - used
        used += size
    return _ProductTree(values[:used], starts, sizes, offsets, log_norm)


@kernel
def _weigh_down(tree: _ProductTree, root_slopes: Floats) -> Floats:
    """d<u, P> / d(each coefficient), given that of the root: a coefficient times it is a probability.

    This is reverse-mode differentiation: a child's slopes are its parent's, correlated with its sibling.
    """
    values = tree.values
    starts = tree.starts
    sizes = tree.sizes
    slopes = np.zeros(len(values))
    add_scaled(slopes, starts[_ROOT], root_slopes, 0, len(root_slopes), 1.0)
    for node in range(_ROOT, len(starts) // 2):
        # Coefficients i and k of the two children contribute to coefficient i + k + shift of the node.
        shift = tree.offsets[2 * node] + tree.offsets[2 * node + 1] - tree.offsets[node]
        for child in (2 * node, 2 * node + 1):
            sibling = child ^ 1
            for k in range(sizes[sibling]):
                first = max(0, -shift - k)
                count = min(sizes[child], sizes[node] - shift - k) - first
                source = starts[node] + shift + k + first
                add_scaled(slopes, starts[child] + first, slopes, source, count, values[starts[sibling] + k])
    return slopes


@inlined
def _coefficients(tree: _ProductTree, node: int) -> Floats:
    return tree.values[tree.starts[node] : tree.starts[node] + tree.sizes[node]]


@subroutine
def _scaled_posterior(
    predicted: Cardinality, log_prior: Floats, likeliest: int, evidence: _Evidence
) -> _Scaled:
    """Form u(n) P(n), and recentre P on its peak until what fell off the products cannot matter."""
    offset = predicted.offset
    size = len(log_prior)
    mean = 0.0
    for k in range(size):
        mean += (offset + k) * predicted.probabilities[k]

    log_terms = np.empty(size)
    log_scale = np.log(max(mean, 0.5))
    tail = _PRODUCT_TAIL
    centre = likeliest
    attempts = 0
    while True:
        attempts += 1
        miss_rate = np.exp(log_scale + np.log(evidence.miss))
        tree = _multiply_up(evidence.log_ratios, log_scale, miss_rate, offset + size - 1, tail)
        product = _coefficients(tree, _ROOT)
        shift = tree.offsets[_ROOT] - offset  # of P's window against the prior's

        largest_log_u = -np.inf
        log_largest = -np.inf
        peak = centre
        for k in range(size):
            log_u = log_prior[k] - (offset + k) * log_scale
            largest_log_u = max(largest_log_u, log_u)
            log_terms[k] = log_u + np.log(product[k - shift]) if 0 <= k - shift < len(product) else -np.inf
            if log_terms[k] > log_largest:
                log_largest = log_terms[k]
                peak = offset + k

        is_trusted = largest_log_u - log_largest < _TRUSTED
        is_centred = attempts > 1 and peak == centre
        if is_trusted or is_centred or attempts == _MOST_ATTEMPTS:
            return _Scaled(log_scale, miss_rate, tree, log_terms, log_largest)
        centre = peak
        tail = DEEP_TAIL
        log_scale = _centred_scale(evidence, centre)


@subroutine
def _normalised(scaled: _Scaled) -> tuple[Floats, float]:
    """The posterior on the prior's window, and <u, P> over its largest term."""
    posterior = np.empty(len(scaled.log_terms))
    total = 0.0
    for k in range(len(posterior)):
        posterior[k] = np.exp(scaled.log_terms[k] - scaled.log_largest)
        total += posterior[k]
    for k in range(len(posterior)):
        posterior[k] /= total
    return posterior, total


@subroutine
def _root_slopes(
    scaled: _Scaled, offset: int, log_prior: Floats, posterior: Floats, total: float
) -> tuple[Floats, float]:
    """u(n) / <u, P> on P's window; and <u, t P> / <u, P>, the factor that one more target would bring."""
    product = _coefficients(scaled.tree, _ROOT)
    shift = scaled.tree.offsets[_ROOT] - offset
    slopes = np.zeros(len(product))
    one_more = 0.0
    for k in range(len(posterior)):
        if posterior[k] > 0:
            slopes[k - shift] = posterior[k] / product[k - shift]
            if k > shift:
                one_more += slopes[k - shift] * product[k - shift - 1]
    past_end = shift + len(product)  # t P reaches one count further than P
    if 0 <= past_end < len(posterior):
        log_u = log_prior[past_end] - (offset + past_end) * scaled.log_scale
        one_more += np.exp(log_u - scaled.log_largest) / total * product[-1]
    return slopes, one_more


@subroutine
def _expected_misses(tree: _ProductTree, slopes: Floats) -> float:
    """The posterior mean of the last leaf's count."""
    start = tree.starts[-1]
    missed = 0.0
    for k in range(tree.sizes[-1]):
        missed += (tree.offsets[-1] + k) * tree.values[start + k] * slopes[start + k]
    return missed


@subroutine
def _origins(tree: _ProductTree, slopes: Floats, log_explained: Floats) -> Floats:
    """The posterior probability that each detection came from a target."""
    origins = np.zeros(len(log_explained))
    leaf = 0
    for z in range(len(log_explained)):
        if log_explained[z] > -np.inf:
            from_target = 2 * leaf + 1  # the second of its two coefficients
            origins[z] = min(1.0, tree.values[from_target] * slopes[from_target])
            leaf += 1
    return origins


@subroutine
def _log_gain(log_explained: Floats, log_clutter: Floats, log_scale: float, one_more: float) -> float:
    """The most by which the update can multiply a mass that explains a detection, as a logarithm."""
    log_gain = -np.inf
    least_clutter = np.inf
    for z in range(len(log_explained)):
        if log_clutter[z] > -np.inf:
            least_clutter = min(least_clutter, log_clutter[z])
        else:  # a certain detection gets weight 1, however little explains it
            log_gain = max(log_gain, -log_explained[z])
    if least_clutter < np.inf:
        log_gain = max(log_gain, log_scale + np.log(one_more) - least_clutter)
    return log_gain


@subroutine
def _impossible(predicted: Cardinality, detection_count: int) -> Update:
    return Update(predicted, 0.0, np.zeros(detection_count), -np.inf, np.inf, np.inf)


@kernel
def update(
    predicted: Cardinality, miss: float, log_explained: Floats, log_clutter: Floats, clutter_rate: float
) -> Update:
    """Weigh a scan.

    For the predicted intensity normalised to mass 1: miss = integral of (1 - p_D), and for each detection z,
    log_explained = log integral of p_D g(z | x). log_clutter is the log clutter intensity at each detection.
    """
    evidence = _evidence_of(miss, log_explained, log_clutter)
    log_prior, likeliest = _feasible_prior(predicted, evidence)
    if not evidence.is_possible or likeliest < 0:
        return _impossible(predicted, len(log_explained))
    scaled = _scaled_posterior(predicted, log_prior, likeliest, evidence)
    if scaled.log_largest == -np.inf:
        return _impossible(predicted, len(log_explained))

    posterior, total = _normalised(scaled)
    root_slopes, one_more = _root_slopes(scaled, predicted.offset, log_prior, posterior, total)
    slopes = _weigh_down(scaled.tree, root_slopes)

    # The likelihood is <u, P>, times all that was divided out to make each factor a distribution.
    log_likelihood = scaled.log_largest + np.log(total) + scaled.miss_rate + scaled.tree.log_norm
    for z in range(len(log_explained)):
        log_likelihood += max(log_clutter[z], log_explained[z] + scaled.log_scale)

    surprise = 0.0
    for k in range(len(posterior)):
        if posterior[k] > 0:
            surprise = max(surprise, posterior[k] / predicted.probabilities[k])

    first, last = bounds_above(posterior, 0, len(posterior), TAIL)
    return Update(
        posterior=Cardinality(predicted.offset + first, posterior[first:last]),
        missed=_expected_misses(scaled.tree, slopes),
        origins=_origins(scaled.tree, slopes, log_explained),
        log_likelihood=log_likelihood - clutter_rate,
        log_gain=_log_gain(log_explained, log_clutter, scaled.log_scale, one_more),
        surprise=surprise,
    )
