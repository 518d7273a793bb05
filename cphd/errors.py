"""What the library raises and warns with when the cause is in the user's input."""


class InputError(ValueError):
    """A file, model or argument is wrong. The message names the cause and the cure."""


class ImpossibleScanError(InputError):
    """The model gives a scan probability zero, so there is no posterior."""


class TrackingWarning(UserWarning):
    """The run went on, but the model or a setting probably spoils its result."""


class UnstartedTargetWarning(TrackingWarning):
    """Its own class, so that a study can leave lost targets to its metrics."""
