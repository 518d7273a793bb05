"""The predicted cardinality of Bryant et al., Theorem 1, with spontaneous birth.

    rho'(n) = sum_{j >= 0} B_{n,j}(b_1, ...) / n! * sum_{m >= j} m! / (m - j)! rho(m) b_0^(m - j)

b_i / i! is the probability that one parent leaves i targets. With h(z) = (g(z) - b_0) / (1 - b_0), the
generating function of what a parent leaves given that it leaves something, both factors are probabilities:

    thinned(j) = sum_m C(m, j) rho(m) b_0^(m - j) (1 - b_0)^j     (j parents leave something)
    [z^n] h(z)^j = j! B_{n,j} / (n! (1 - b_0)^j)                  (row j of the scaled Bell triangle)

so no factorial is ever formed.
"""

from typing import Any

import numpy as np

from cphd.cardinality.distribution import DEEP_TAIL, TAIL, Cardinality
from cphd.cardinality.windows import add_scaled, bounds_above, compose, multiply, poisson
from cphd.errors import InputError
from cphd.limits import MAX_TARGETS, TOO_MANY_TARGETS
from cphd.numerics.arrays import Floats
from cphd.numerics.kernel import kernel, subroutine, total_of

_PAST_LIMIT = f"the model predicts {TOO_MANY_TARGETS}"


@kernel
def offspring_law(
    weights: Floats, survival: Floats, spawning: Floats, rate: Floats, sizes: Floats, replaced: bool = False
) -> Floats:
    """b_i / i! for i = 0, 1, ..., averaged over parents with these weights, all (n,).

    A parent survives with probability `survival` and spawns with probability `spawning`. The number of
    daughters of one event follows `sizes`, or if that is empty, a Poisson law with mean `rate`. If `replaced`
    is true, a parent that spawns never survives.
    """
    is_poisson = len(sizes) == 0
    fewest = 0  # daughters[k] is the probability of fewest + k daughters
    daughters = sizes
    if is_poisson:  # the largest rate sets the length of the law
        largest_rate = 0.0
        for mean in rate:
            largest_rate = max(largest_rate, mean)
        fewest, daughters = poisson(largest_rate, 2 * MAX_TARGETS, DEEP_TAIL)
    law = np.zeros(fewest + len(daughters) + 2)

    total = 0.0
    spawns_and_dies = 0.0  # these two sum the weights over a run of parents that share a rate
    spawns_and_survives = 0.0
    for i in range(len(weights)):
        total += weights[i]
        law[0] += weights[i] * (1 - survival[i]) * (1 - spawning[i])
        law[1] += weights[i] * survival[i] * (1 - spawning[i])
        survival_if_spawning = 0.0 if replaced else survival[i]
        spawns_and_dies += weights[i] * spawning[i] * (1 - survival_if_spawning)
        spawns_and_survives += weights[i] * spawning[i] * survival_if_spawning
        ends_run = i + 1 == len(weights) or rate[i + 1] != rate[i]
        if ends_run:
            if is_poisson:
                fewest, daughters = poisson(rate[i], len(law) - 2, DEEP_TAIL)
            add_scaled(law, fewest, daughters, 0, len(daughters), spawns_and_dies)
            add_scaled(law, fewest + 1, daughters, 0, len(daughters), spawns_and_survives)
            spawns_and_dies = 0.0
            spawns_and_survives = 0.0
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
    productive = total_of(offspring[1:])  # 1 - b_0, summed so as not to cancel

    # Thinning: the number of parents that leave something.
    thinning = np.empty(2)
    thinning[0] = offspring[0]
    thinning[1] = productive
    zero: Any = np.int64(0)  # a plain 0 would compile `compose` again, for just that value
    offset, law = compose(earlier.offset, earlier.probabilities, zero, thinning, max_targets, tail)

    # Branching: the number of targets that those parents leave.
    if productive > 0:
        first, last = bounds_above(offspring, 1, len(offspring), tail * productive)
        left_by_one = np.zeros(last - first)  # h(z)
        add_scaled(left_by_one, 0, offspring, first, last - first, 1 / productive)
        offset, law = compose(offset, law, first, left_by_one, max_targets, tail)

    # Births are independent of both, so their generating function multiplies.
    first, last = bounds_above(born.probabilities, 0, len(born.probabilities), tail)
    births = born.probabilities[first:last]
    offset, law = multiply(offset + born.offset + first, law, births, max_targets, tail)
    return _normalised(offset, law, max_targets)


@kernel
def predict_poisson(mass: float, max_targets: int, tail: float) -> tuple[Cardinality, float]:
    """As `predict`, for the PHD filter, which keeps of the count only its mean: the intensity's mass.

    Under this prior and Poisson clutter, the CPHD's update of the intensity is exactly the PHD filter's.
    """
    offset, law = poisson(mass, max_targets, tail)
    return _normalised(offset, law, max_targets)


@subroutine
def _normalised(offset: int, law: Floats, max_targets: int) -> tuple[Cardinality, float]:
    """A window that lacks the counts above `max_targets`, and the probability that those had."""
    kept = total_of(law)
    if not kept > 0:
        if max_targets < MAX_TARGETS:
            raise InputError("the model predicts more targets than cardinality.max_targets allows; raise it")
        raise InputError(_PAST_LIMIT)
    for k in range(len(law)):
        law[k] /= kept
    return Cardinality(offset, law), max(0.0, 1 - kept)
