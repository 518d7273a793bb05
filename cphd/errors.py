"""What the library raises and warns with when the cause is in the user's input."""

from collections.abc import Sequence


class InputError(ValueError):
    """A file, model or argument is wrong. The message names the cause and the cure.

    It is a ValueError. The command prints its message, and exits with status 2.
    """


class ImpossibleScanError(InputError):
    """The model gives a scan probability zero, so there is no posterior.

    That happens, for example, when a model with no clutter meets a detection that no target could have given.
    """


class FunctionFailedError(InputError):
    """A user's function raised, or gave a value that is not allowed. It may do better for other states."""


class NotFiniteError(FunctionFailedError):
    """A user's function gave NaN or infinity for some of its rows."""

    def __init__(self, message: str, rows: Sequence[int] = ()) -> None:
        super().__init__(message)
        self.rows = rows


class TrackingWarning(UserWarning):
    """The run went on, but the model or a setting probably spoils its result."""


class UnstartedTargetWarning(TrackingWarning):
    """Its own class, so that a study can leave lost targets to its metrics."""


class LeftOutWarning(TrackingWarning):
    """So many rows of a table are left out, as they have no position."""

    def __init__(self, message: str, count: int = 1) -> None:
        super().__init__(message)
        self.count = count
