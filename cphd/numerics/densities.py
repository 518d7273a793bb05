"""Log densities with heavier tails than the Gaussian's, for errors that real data make."""

import numpy as np

from cphd.numerics.arrays import Floats
from cphd.numerics.triangular import log_normal_density

_UNTYPICAL = 1.0  # over the degrees of freedom: the share of vectors that lie off the ring


def log_student(errors: Floats, covariances: Floats, degrees_of_freedom: float) -> Floats:
    """Of errors (n, m): the peak of N(0, S), times Student's tails (1 + e' S^-1 e / v)^(-(v + m) / 2)."""
    peaks = log_normal_density(np.zeros_like(errors), covariances)
    distances = 2 * (peaks - log_normal_density(errors, covariances))
    return peaks - (degrees_of_freedom + errors.shape[1]) / 2 * np.log1p(distances / degrees_of_freedom)


def log_ring(vectors: Floats, radius: float | Floats, variances: Floats, degrees_of_freedom: float) -> Floats:
    """Of vectors (n, m) of length r in a uniform direction, plus round Gaussian noise of variance s^2.

    With k = r |x| / s^2 and a = m / 2 - 1, the mean of the Gaussian over the directions is

        Gamma(m / 2) (2 / k)^a I_a(k) exp(-(|x|^2 + r^2) / (2 s^2)) / (2 pi s^2)^(m / 2).

    A small share instead follows a round Student's t of the same total variance.
    """
    from scipy.special import gammaln, ive

    size = vectors.shape[1]
    lengths = np.linalg.norm(vectors, axis=1)
    order = size / 2 - 1
    concentration = np.clip(radius * lengths / variances, 1e-9, 1e9)
    # ive(a, k) is I_a(k) e^-k, which completes the square in the exponent.
    directions = gammaln(size / 2) + order * np.log(2 / concentration) + np.log(ive(order, concentration))
    on_ring = (
        directions - (lengths - radius) ** 2 / (2 * variances) - size / 2 * np.log(2 * np.pi * variances)
    )

    total_variances = variances + radius**2 / size
    tails = -(degrees_of_freedom + size) / 2 * np.log1p(lengths**2 / total_variances / degrees_of_freedom)
    off_ring = tails - size / 2 * np.log(2 * np.pi * total_variances)
    share = _UNTYPICAL / degrees_of_freedom
    return np.logaddexp(np.log1p(-share) + on_ring, np.log(share) + off_ring)
