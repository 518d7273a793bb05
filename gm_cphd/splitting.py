"""Adaptive splitting of Gaussian components, after DeMars, Bishop and Jah (2013).

A component across which the model is far from linear is replaced by a row of narrower pieces, with the same
weight, mean and covariance in all. As in Vittaldev and Russell (2016), the row comes from a library of splits
of the standard normal, and is longer the greater the nonlinearity. Splitting in three again and again would
need several times as many pieces, as they overlap, and more calls of the user's function.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from cphd.errors import FunctionFailedError
from cphd.numerics.arrays import Floats, Ints
from cphd.numerics.records import concatenate_rows, take_rows
from cphd.recursion.failures import Value, where_defined
from gm_cphd.failures import pruning_failures
from gm_cphd.nonlinearity import Measure
from gm_cphd.records import Prediction

_MOST_PIECES = 15  # in one row
_SPACING = 2.2  # of a row's pieces, in their standard deviations: their sum then ripples by 3%
_ROUNDS = 2  # the second splits the pieces, often along another direction
_ORDER = 3  # the nonlinearity that a piece carries is taken to fall as this power of its width
_NEARLY_SPLIT = 0.25  # of the limit: a component that carries more is kept narrow, like a piece
_LEAST_LIMIT = 1e-30  # below any real loss: with less, an excess could overflow and never be halved to fit
_GREAT_LOSS = 5.0  # in nats: a component too light to be split at this loss is not even probed


class SplitLibrary(NamedTuple):
    """Mixtures of 3, 5, 7, ... equally narrow Gaussians, each with mean 0 and variance 1."""

    sizes: Ints  # (splits,), the number of pieces
    deviations: Floats  # (splits,), of each piece
    shares: Floats  # (splits, most pieces), padded with zeros
    places: Floats  # (splits, most pieces), the pieces' means, scaled to a variance of 1 among themselves


def _library() -> SplitLibrary:
    """The normal density on even grids, which reach further into the tails as they grow finer."""
    sizes = np.arange(3, _MOST_PIECES + 1, 2)
    shares = np.zeros((len(sizes), _MOST_PIECES))
    places = np.zeros((len(sizes), _MOST_PIECES))
    for row, size in enumerate(sizes):
        reach = np.sqrt(2 * np.log(size**2 / 2))  # for three pieces, close to the Gauss-Hermite rule's
        grid = np.linspace(-reach, reach, size)
        density = np.exp(-(grid**2) / 2)
        shares[row, :size] = density / density.sum()
        places[row, :size] = grid / np.sqrt(shares[row, :size] @ grid**2)
    # Pieces of deviation s stand gap sqrt(1 - s^2) apart, which must be _SPACING s.
    gaps = places[:, 1] - places[:, 0]
    return SplitLibrary(sizes, gaps / np.hypot(gaps, _SPACING), shares, places)


LIBRARY = _library()


class SplitAllowance(NamedTuple):
    """How far components may be split by one measure."""

    limit: float  # the nonlinearity that a component may carry
    room: int  # the most components to add: the limit is raised until they fit


def split_and_apply(
    step: Callable[[Prediction], Value],
    components: Prediction,
    measures: Sequence[Measure],
    allowance: SplitAllowance | None,
) -> tuple[Prediction, Value]:
    """Split by each measure in turn, and take a step that calls the user's functions.

    Returns the components that took the step, and its result. With no allowance, none is split.
    """
    if allowance is not None and allowance.room > 0:
        # Pieces reach further than their component's sigma points, so perhaps out of a function's domain.
        with suppress(FunctionFailedError):
            pieces = components
            for measure in measures:
                pieces = split_where_nonlinear(pieces, measure, allowance)
            return pruning_failures(step, pieces)
    return pruning_failures(step, components)


def split_where_nonlinear(components: Prediction, measure: Measure, allowance: SplitAllowance) -> Prediction:
    """Split each component whose weight times its loss is over the limit.

    Parameters
    ----------
    components
        The mixture. A component at which the measure fails stays whole.
    measure
        Gives the loss of each Gaussian, and the direction that causes it.
    allowance
        The limit, and the most components to add.

    Returns
    -------
    Prediction
        A mixture with the same moments, in which pieces have their component's ancestry.
    """
    limit = max(allowance.limit, _LEAST_LIMIT)
    room = allowance.room
    finished = []
    for _ in range(_ROUNDS):
        probed = np.flatnonzero(components.weights * _GREAT_LOSS > limit)
        if not len(probed):
            break
        is_defined, nonlinearity = where_defined(measure, take_rows(components, probed))
        probed = probed[is_defined]
        excesses = components.weights[probed] * nonlinearity.losses / limit

        is_piece = components.is_piece.copy()
        is_piece[probed[excesses > _NEARLY_SPLIT]] = True
        components = components._replace(is_piece=is_piece)

        chosen, splits = _choose_splits(excesses, room)
        if not len(chosen):
            break
        is_whole = np.ones(len(is_piece), bool)
        is_whole[probed[chosen]] = False
        finished.append(take_rows(components, is_whole))
        components = split(components, probed[chosen], nonlinearity.directions(chosen), splits)
        room -= len(components.weights) - len(chosen)
    return concatenate_rows([*finished, components]) if finished else components


def _choose_splits(excesses: Floats, room: int) -> tuple[Ints, Ints]:
    """The components whose excess, in limits, is over 1; and for each the coarsest split that serves."""
    while True:
        chosen = np.flatnonzero(excesses > 1)
        splits = np.searchsorted(LIBRARY.deviations[:-1] ** -_ORDER, excesses[chosen])
        if LIBRARY.sizes[splits].sum() - len(chosen) <= room:
            return chosen, splits
        excesses = excesses / 2


def split(components: Prediction, rows: Ints, directions: Floats, splits: Ints) -> Prediction:
    """The pieces of components[rows], by these splits of the library, along these directions (rows, d).

    A direction a is one standard deviation long. With the split's deviation s, and e = sqrt(1 - s^2) a, the
    piece at the place t has the mean m + t e and the covariance P - e e'.
    """
    owners, slots = np.nonzero(LIBRARY.shares[splits])
    splits = splits[owners]
    pieces = take_rows(components, rows[owners])
    steps = np.sqrt(1 - LIBRARY.deviations[splits, None] ** 2) * directions[owners]  # (pieces, d), e
    return pieces._replace(
        weights=pieces.weights * LIBRARY.shares[splits, slots],
        means=pieces.means + LIBRARY.places[splits, slots, None] * steps,
        covariances=pieces.covariances - steps[:, :, None] * steps[:, None],
    )
