"""Sorting particles along a space-filling curve before they are resampled, after Gerber and Chopin (2015).

Systematic resampling then takes evenly spaced states, and the opposite noises that neighbours get cancel to
first order. Neither changes what is estimated, but both lower its variance.

The curve runs to and fro through a grid over the whitened cloud, which has about one cell for each particle.
"""

import numpy as np

from cphd.numerics.arrays import Bools, Floats, Ints, Matrix
from cphd.numerics.kernel import kernel, subroutine, upto
from smc_cphd.vectorised import rearrange, sum_of, whitened_range

_FEWEST = 16  # particles that are worth sorting


@kernel
def sort_clouds(weights: Floats, states: Matrix, clouds: Ints) -> None:
    """Reorder the weights (n,) and states (d, n) of each cloud, in place. `clouds` is where each starts."""
    for cloud in range(len(clouds) - 1):
        first = clouds[cloud]
        last = clouds[cloud + 1]
        if last - first >= _FEWEST and sum_of(weights, first, last) > 1e-300:
            whitened, varies = whitened_range(weights, states, first, last)
            cells, cell_count = _cells_along_curve(whitened, varies)
            rearrange(states, weights, first, _counting_sort(cells, cell_count))


@subroutine
def _cells_along_curve(whitened: Matrix, varies: Bools) -> tuple[Ints, int]:
    """The place on the curve of each particle's cell, (n,); and the number of cells."""
    count = whitened.shape[1]
    cells = np.zeros(count, np.int64)
    cell_count = 1
    columns_left = varies.sum()
    for column in range(len(whitened)):
        if not varies[column]:
            continue
        bins = max(1, round((count / cell_count) ** (1 / columns_left)))
        for i in upto(count):
            z = whitened[column, i]
            # The distribution function of Student's t with 2 degrees of freedom is cheap, and near enough.
            quantile = 0.5 + 0.5 * z / np.sqrt(2 + z * z)
            own_bin = int(quantile * bins) if 0 <= quantile < 1 else bins - 1
            runs_backwards = cells[i] % 2 == 1
            cells[i] = cells[i] * bins + (bins - 1 - own_bin if runs_backwards else own_bin)
        cell_count *= bins
        columns_left -= 1
    return cells, cell_count


@subroutine
def _counting_sort(cells: Ints, cell_count: int) -> Ints:
    """The place of each particle in the order of their cells. Those of one cell keep their order."""
    next_places = np.zeros(cell_count + 1, np.int64)
    for i in upto(len(cells)):
        next_places[np.uint64(cells[i] + 1)] += 1
    for earlier in range(cell_count):
        next_places[earlier + 1] += next_places[earlier]
    places = np.empty(len(cells), np.int64)
    for i in upto(len(cells)):
        cell = np.uint64(cells[i])
        places[i] = next_places[cell]
        next_places[cell] += 1
    return places
