"""The resampling schemes of particle filters: systematic, stratified, residual and multinomial.

Each lays the weights end to end and picks the index under each of some ascending points. So each takes one
pass, and copies of a particle come out next to each other.
"""

import numpy as np

from cphd.numerics.arrays import Floats, Ints
from cphd.numerics.kernel import inlined, kernel
from smc_cphd.vectorised import sum_of

SYSTEMATIC, STRATIFIED, RESIDUAL, MULTINOMIAL = range(4)
SCHEMES = {
    "systematic": SYSTEMATIC,
    "stratified": STRATIFIED,
    "residual": RESIDUAL,
    "multinomial": MULTINOMIAL,
}


@kernel
def resample(weights: Floats, scheme: int, uniforms: Floats, chosen: Ints) -> None:
    """Draw indices, each on average in proportion to its weight.

    Parameters
    ----------
    weights
        The weights, of which at least one is positive. They need not sum to 1.
    scheme
        One of the values of `SCHEMES`.
    uniforms
        Random numbers from 0 to 1: one for each draw, or just one for the systematic scheme.
    chosen
        The array to fill with the indices. Its length is the number of draws.
    """
    scale = len(chosen) / sum_of(weights, 0, len(weights))  # scale * weights are the expected copies
    last = len(weights) - 1
    while weights[last] == 0:  # rounding must never pick a trailing zero
        last -= 1
    if scheme == SYSTEMATIC:
        _systematic(weights, scale, last, uniforms[0], chosen)
        return

    copied = _copy_whole_parts(weights, scale, last, chosen) if scheme == RESIDUAL else 0
    draws = len(chosen) - copied
    index = -1
    cumulative = 0.0
    fraction_above = 1.0  # of the interval, above the latest point
    for k in range(draws):
        if scheme == STRATIFIED:
            point = k + uniforms[k]
        else:  # the next of `draws` sorted uniforms
            fraction_above *= uniforms[k] ** (1 / (draws - k))
            point = draws * (1 - fraction_above)
        while cumulative <= point and index < last:
            index += 1
            expected = scale * weights[index]
            if scheme == RESIDUAL:
                expected -= int(expected)
            cumulative += expected
        chosen[copied + k] = index


@inlined
def _systematic(weights: Floats, scale: float, last: int, uniform: float, chosen: Ints) -> None:
    """Draw k takes the index under the point k + uniform.

    Each index is written at the first draw that lies past the weights before it, and a running maximum fills
    the gaps. Unlike a search for each point, this has no branch that is hard to predict.
    """
    count = len(chosen)
    for k in range(count):
        chosen[k] = 0
    cumulative = -uniform
    for index in range(last):
        cumulative += scale * weights[index]
        first_draw_past = int(cumulative + 1)
        if first_draw_past < count:
            chosen[np.uint64(first_draw_past)] = index + 1
    highest = 0
    for k in range(count):
        highest = max(highest, chosen[k])
        chosen[k] = highest


@inlined
def _copy_whole_parts(weights: Floats, scale: float, last: int, chosen: Ints) -> int:
    """Give each index the whole part of its expected copies, and return how many that makes."""
    copied = 0
    for index in range(last + 1):
        for _ in range(min(int(scale * weights[index]), len(chosen) - copied)):
            chosen[copied] = index
            copied += 1
    return copied
