"""The predicted cardinality of Bryant et al., Theorem 1, with spontaneous birth.

    rho'(n) = sum_{j >= 0} B_{n,j}(b_1, ...) / n! * sum_{m >= j} m! / (m - j)! rho(m) b_0^(m - j)

b_i / i! is the probability that one parent leaves i targets. With h(z) = (g(z) - b_0) / (1 - b_0), the
generating function of what a parent leaves given that it leaves something, both factors are probabilities:

    thinned(j) = sum_m C(m, j) rho(m) b_0^(m - j) (1 - b_0)^j     (j parents leave something)
    [z^n] h(z)^j = j! B_{n,j} / (n! (1 - b_0)^j)                  (row j of the scaled Bell triangle)

so no factorial is ever formed.
"""

import numpy as np

from cphd.cardinality.distribution import DEEP_TAIL, TAIL, Cardinality
from cphd.cardinality.windows import add_scaled, bounds_above, compose, multiply, poisson
from cphd.errors import InputError
from cphd.limits import MAX_TARGETS, TOO_MANY_TARGETS
from cphd.numerics.arrays import Floats
from cphd.numerics.kernel import kernel, total_of

_PAST_LIMIT = f"the model predicts {TOO_MANY_TARGETS}"


@kernel
def offspring_law(
    weights: Floats, survival: Floats, spawning: Floats, rate: Floats, sizes: Floats, replaced: bool = False
) -> Floats:
    """b_i / i! for i = 0, 1, ..., averaged over parents with these weights, all (n,).

    A parent survives with probability `survival` and, with probability `spawning`, has a brood whose size
    follows `sizes`, or if that is empty, a Poisson law with mean `rate`. A brood may have `replaced` it.
    """
    largest = 0.0
    for mean in rate:
        largest = max(largest, mean)
    start, brood = (0, sizes) if len(sizes) else poisson(largest, 2 * MAX_TARGETS, DEEP_TAIL)
    law = np.zeros(start + len(brood) + 2)
    total, alone, beside = 0.0, 0.0, 0.0  # the weights of broods whose parent dies, and survives
    for i in range(len(weights)):
        total += weights[i]
        law[0] += weights[i] * (1 - survival[i]) * (1 - spawning[i])
        law[1] += weights[i] * survival[i] * (1 - spawning[i])
        alone += weights[i] * spawning[i] * (1.0 if replaced else 1 - survival[i])
        beside += weights[i] * spawning[i] * (0.0 if replaced else survival[i])
        if i + 1 == len(weights) or rate[i + 1] != rate[i]:  # neighbours often share a rate
            if not len(sizes):
                start, brood = poisson(rate[i], len(law) - 2, DEEP_TAIL)
            add_scaled(law, start, brood, 0, len(brood), alone)
            add_scaled(law, start + 1, brood, 0, len(brood), beside)
            alone, beside = 0.0, 0.0
    for i in range(len(law)):
        law[i] /= total
    return law


def birth_law(rate: float, existences: Floats) -> Cardinality:
    """The count of a Poisson number of targets together with some that each exist or not."""
    offset, law = poisson(float(rate), 2 * MAX_TARGETS, DEEP_TAIL)
    for existence in existences:
        offset, law = multiply(offset, law, np.array([1 - existence, existence]), 2 * MAX_TARGETS, DEEP_TAIL)
    return Cardinality(offset, law)


@kernel
def predict(
    earlier: Cardinality,
    offspring: Floats,
    born: Cardinality,
    max_targets: int = MAX_TARGETS,
    tail: float = TAIL,
) -> tuple[Cardinality, float]:
    """The cardinality one scan later, and the probability that was cut off above `max_targets`.

    offspring[i] is the probability that one target leaves i, itself included: any distribution will do.
    """
    (offset, prior), (birth_offset, births), cap = earlier, born, max_targets
    productive = total_of(offspring[1:])  # 1 - b_0, summed so as not to cancel
    thinning = np.empty(2)
    thinning[0], thinning[1] = offspring[0], productive
    # A plain 0 would compile `compose` again, for just that value.
    start, law = compose(offset, prior, np.int64(0), thinning, cap, tail)  # type: ignore[arg-type]
    if productive > 0:
        first, last = bounds_above(offspring, 1, len(offspring), tail * productive)
        leaves = np.zeros(last - first)  # h(z)
        add_scaled(leaves, 0, offspring, first, last - first, 1 / productive)
        start, law = compose(start, law, first, leaves, cap, tail)
    first, last = bounds_above(births, 0, len(births), tail)
    start, law = multiply(start + birth_offset + first, law, births[first:last], cap, tail)
    kept = total_of(law)
    if not kept > 0:
        if cap < MAX_TARGETS:
            raise InputError("the model predicts more targets than cardinality.max_targets allows; raise it")
        raise InputError(_PAST_LIMIT)
    for k in range(len(law)):
        law[k] /= kept
    return Cardinality(start, law), max(0.0, 1 - kept)
