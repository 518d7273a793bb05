"""A CPHD on a fine grid, which enumerates the associations. It shares no code with the product."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.polynomial import polymul
from scipy import stats

DX = 0.05
X = np.arange(-25 + DX / 2, 25, DX)
COUNTS = np.arange(40)
normal, poisson = stats.norm.pdf, stats.poisson.pmf


def inflated(probability, rate):
    return probability * poisson(COUNTS, rate) + (1 - probability) * (COUNTS == 0)


@dataclass(frozen=True)
class Densities:
    survival: Callable = lambda x: 0.9
    daughters: Callable = lambda x: inflated(0.2, 1.5)  # the law of their number, for x of shape (grid, 1)
    motion: Callable = lambda new, old: normal(new, old, 0.8)
    spawn: Callable = lambda new, old: 0.75 * normal(new, old + 1, 1) + 0.25 * normal(new, 0.5 * old, 1.5)
    birth: Callable = lambda x: 0.2 * normal(x, 4, 2)
    detection: Callable = lambda x: 0.8
    likelihood: Callable = lambda z, x: normal(z, x, 0.5)
    clutter: Callable = lambda z: 2 / 20


def predict(case, count, intensity):
    survival = np.broadcast_to(case.survival(X), X.shape)
    daughters = np.broadcast_to(case.daughters(X[:, None]), (len(X), len(COUNTS)))
    shape = intensity / intensity.sum()
    offspring = (shape * (1 - survival)) @ daughters + np.r_[0, ((shape * survival) @ daughters)[:-1]]
    predicted, power = np.zeros(len(COUNTS)), np.ones(1)
    for probability in count:  # G(g(z))
        predicted[: len(power)] += probability * power
        power = polymul(power, offspring)[: len(COUNTS)]
    born = case.birth(X) * DX
    moved = case.motion(X[:, None], X) @ (survival * intensity)
    spawned = case.spawn(X[:, None], X) @ (daughters @ COUNTS * intensity)
    return np.convolve(predicted, poisson(COUNTS, born.sum()))[: len(COUNTS)], (moved + spawned) * DX + born


def update(case, count, intensity, scan):
    shape = intensity / intensity.sum()
    missed = shape * (1 - case.detection(X))
    explained = [shape * case.detection(X) * case.likelihood(z, X) for z in scan]
    joint, posterior = np.zeros(len(COUNTS)), np.zeros(len(X))
    for real in itertools.product([False, True], repeat=len(scan)):
        k = sum(real)
        weight = math.exp(-2) * math.prod(
            part.sum() if is_real else case.clutter(z)
            for part, is_real, z in zip(explained, real, scan, strict=True)
        )
        terms = weight * count * [math.perm(n, k) * missed.sum() ** (n - k) for n in COUNTS]
        joint += terms
        posterior += terms @ (COUNTS - k) * missed / missed.sum()
        posterior += terms.sum() * sum(part / part.sum() for part in itertools.compress(explained, real))
    return joint / joint.sum(), posterior / joint.sum(), math.log(joint.sum())
