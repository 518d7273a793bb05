"""The backward pass of the Rauch-Tung-Striebel smoother, on many tracks at once."""

import numpy as np

from cphd.numerics.arrays import Ints, Matrices, Matrix
from cphd.numerics.gaussians import TransformedMoments
from cphd.numerics.kernel import kernel
from cphd.numerics.triangular import factorise, new_factor, whiten


@kernel
def smooth_backwards(
    means: Matrix, covariances: Matrices, earlier: Ints, predicted: TransformedMoments
) -> None:
    """Turn filtered moments (rows, d) and (rows, d, d) into smoothed ones, in place.

    earlier[row] is the same track's row a scan before, or -1, and `predicted` is the prediction from there.
    With the predicted covariance P_p = L L', the cross covariance C and A = L^-1 C:

        m <- m + A' L^-1 (m_next - m_p)
        P <- P + A' L^-1 (P_next - P_p) L^-T A
    """
    width = means.shape[1]
    factor = new_factor(width)
    gain = np.empty((width, width))  # A'
    shift = np.empty(width)  # L^-1 (m_next - m_p)
    change = np.empty((width, width))  # L^-1 (P_next - P_p) L^-T
    for row in range(len(earlier) - 1, -1, -1):
        before = earlier[row]
        if before < 0:
            continue
        factorise(predicted.covariances, row, factor)
        for a in range(width):
            shift[a] = means[row, a] - predicted.means[row, a]
            for b in range(width):
                gain[a, b] = predicted.crosses[row, b, a]
                change[a, b] = covariances[row, a, b] - predicted.covariances[row, a, b]
            whiten(factor, gain[a])
            whiten(factor, change[a])
        whiten(factor, shift)
        # `change` is whitened from one side so far: transpose it, and whiten it again.
        for a in range(width):
            for b in range(a):
                change[a, b], change[b, a] = change[b, a], change[a, b]
        for a in range(width):
            whiten(factor, change[a])

        for a in range(width):
            for c in range(width):
                means[before, a] += gain[a, c] * shift[c]
                product = 0.0
                for e in range(width):
                    product += gain[a, e] * change[e, c]
                for b in range(width):
                    covariances[before, a, b] += product * gain[b, c]
