"""Calls of a user's function, with the arguments that it asks for and a check of its result."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from cphd.errors import FunctionFailedError, InputError, NotFiniteError
from cphd.models.bounds import UNBOUNDED, StateBounds
from cphd.models.signatures import Signature, arguments_of
from cphd.numerics.arrays import Floats


class CheckedFunction:
    """Calls a user's function on rows of an array, and refuses a result of the wrong shape or not finite.

    It is called with all the arguments of its signature, and hands on those that the function asks for. So a
    sensor may be written h(states) or h(states, time). States are first put within their bounds.
    """

    def __init__(
        self,
        key: str,
        function: Callable[..., Any],
        signature: Signature,
        width: int | None,
        bounds: StateBounds = UNBOUNDED,
        *,
        log: bool = False,
    ) -> None:
        self.key = key
        self._function = function
        self._names = signature.names
        self._row_shape = () if width is None else (width,)
        self._bounds = bounds
        self._log = log
        self._arguments = arguments_of(key, function, signature)

    def takes(self, name: str) -> bool:
        """Whether the function is given this argument."""
        return name in self._names[: self._arguments.by_position] or name in self._arguments.by_keyword

    def __call__(self, rows: Floats, *more: Any) -> Floats:
        if not len(rows):
            return np.empty((0, *self._row_shape))
        # Users' functions often write into their argument, and may return an array that they keep.
        values = self.unchecked(rows.copy(), *more).copy()
        valid = values < np.inf if self._log else np.isfinite(values)  # a logarithm may be -inf
        if not valid.all():
            failed = np.unique(np.nonzero(~valid)[0]).tolist()
            message = f"{self.key}: the function returned {values[~valid][0]} for {rows[failed[0]].tolist()}"
            raise NotFiniteError(message, failed)
        return values

    def unchecked(self, *arguments: Any) -> Floats:
        """The result in the right shape, with no copies and no check that it is finite."""
        offered = list(arguments)
        if self._bounds.columns:
            place = self._names.index("states")
            offered[place] = self._bounds.clip(offered[place])
        keywords = {}
        for name in self._arguments.by_keyword:
            keywords[name] = offered[self._names.index(name)]
        try:
            result = self._function(*offered[: self._arguments.by_position], **keywords)
            values = np.asarray(result, dtype=float, order="C")
        except Exception as error:
            if isinstance(error, TypeError) and "required positional" in str(error) and "dt" in self._names:
                raise InputError(
                    f"{self.key}: {error}. A decorated function is given the time only if it names that "
                    "argument time."
                ) from error
            raise FunctionFailedError(
                f"{self.key}: the function raised {type(error).__name__}: {error}. "
                f"It was given an array of shape {offered[0].shape}, one row per point."
            ) from error
        shape = (len(offered[0]), *self._row_shape)
        return values if values.shape == shape else self._shaped(values, shape)

    def _shaped(self, values: Floats, shape: tuple[int, ...]) -> Floats:
        if values.shape[:1] == shape[:1] and values.size == math.prod(shape):  # as (n, 1) is for (n,)
            return values.reshape(shape)
        raise InputError(f"{self.key}: the function returned shape {values.shape}, but {shape} is needed")


class CheckedDeviations(CheckedFunction):
    """Of standard deviations, where one may serve all rows, all columns, or both."""

    def _shaped(self, values: Floats, shape: tuple[int, ...]) -> Floats:
        count, width = shape
        if values.shape == (count,):
            values = values[:, None]
        if values.shape in ((), (count, 1), (1, width)):
            return np.broadcast_to(values, shape).copy()
        return super()._shaped(values, shape)
