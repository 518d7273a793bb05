"""The arguments that a user's function may take, and which of them it asks for."""

import inspect
import warnings
from collections.abc import Callable
from inspect import Parameter
from typing import Any, NamedTuple

from cphd.errors import InputError, TrackingWarning
from cphd.models.part import InvalidKeyError

_ASKING_NAMES = ("dt", "time")  # a parameter of such a name gets its argument even if it has a default
_POSITIONAL = (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD)


class Signature(NamedTuple):
    """The arguments that we offer, in order. Those past the first `required` are passed only if asked for."""

    names: tuple[str, ...]
    required: int = 1

    def __str__(self) -> str:
        counts = range(self.required, len(self.names) + 1)
        return " or ".join(f"f({', '.join(self.names[:count])})" for count in counts)


OF_STATES = Signature(("states", "time"))
OF_INTERVAL = Signature(("states", "dt", "time"))
OF_DETECTIONS = Signature(("detections", "time"))
MOTION_SAMPLER = Signature(("states", "dt", "rng", "time"), required=3)
SENSOR_SAMPLER = Signature(("states", "time", "rng"), required=3)
LIKELIHOOD = Signature(("detections", "states", "time"), required=2)
DENSITY = Signature(("detections",))


class Arguments(NamedTuple):
    """How one function is called."""

    by_position: int  # so many of the offered arguments
    by_keyword: tuple[str, ...] = ()  # and then these


def arguments_of(key: str, function: Callable[..., Any], offered: Signature) -> Arguments:
    """What the function at this key of the model asks for. It is refused if we cannot call it so."""
    own = own_signature(function)
    if own is None:
        return Arguments(offered.required)
    parameters = list(own.parameters.values())

    leading = _leading_count(own)
    is_decorated = inspect.isfunction(function) and hasattr(function, "__wrapped__")
    inner = own_signature(function.__wrapped__) if is_decorated else None  # type: ignore[attr-defined]
    if inner is not None:  # a decorator's default stands in for an argument that its function asks for
        leading = max(leading, min(_leading_count(inner), len(parameter_names(function))))
    count = min(max(leading, offered.required), len(offered.names))
    if own == inner and "dt" in offered.names and count == len(offered.names):
        # The decorator hands its arguments on, and may itself supply a last one that is no time.
        is_time = parameters[count - 1].name in ("t", "time")
        count = count if is_time else count - 1
    keywords = [
        each.name for each in parameters[count:] if each.name in offered.names[count:] and _is_asking(each)
    ]
    try:
        own.bind(*offered.names[:count], **dict.fromkeys(keywords))
    except TypeError:
        if own == inner:  # the decorator hands its arguments on, and may add those that are missing
            return Arguments(count, tuple(keywords))
        names = ", ".join(own.parameters)
        raise InputError(f"{key}: the function takes ({names}), but must be {offered}") from None
    return Arguments(count, tuple(keywords))


def _leading_count(signature: inspect.Signature) -> int:
    """The positional parameters before the first that keeps its default."""
    count = 0
    for parameter in signature.parameters.values():
        if parameter.kind not in _POSITIONAL or not _is_asking(parameter):
            break
        count += 1
    return count


def own_signature(function: Callable[..., Any]) -> inspect.Signature | None:
    """None if it cannot be known. A decorator's own arguments count, unless it just hands them on."""
    inputs = getattr(function, "nin", None)
    if isinstance(inputs, int):  # a ufunc, whose signature lists its outputs too
        return inspect.Signature([Parameter(f"x{k + 1}", Parameter.POSITIONAL_ONLY) for k in range(inputs)])
    try:
        outer = inspect.signature(function, follow_wrapped=False)
        if not any(each.kind is Parameter.VAR_POSITIONAL for each in outer.parameters.values()):
            return outer
    except (TypeError, ValueError):
        pass
    if inspect.ismethod(function):  # what its decorator wraps is not bound, and still takes self
        return _without_self(own_signature(function.__func__))
    if hasattr(function, "__wrapped__"):
        return own_signature(function.__wrapped__)
    try:
        return inspect.signature(function)
    except (TypeError, ValueError):
        return None


def _without_self(unbound: inspect.Signature | None) -> inspect.Signature | None:
    if unbound is None:
        return None
    parameters = list(unbound.parameters.values())
    return unbound.replace(parameters=parameters[1:]) if parameters[0].kind in _POSITIONAL else unbound


def _is_asking(parameter: Parameter) -> bool:
    if parameter.default is Parameter.empty:
        return True
    # A keyword-only default is what functools.partial leaves of a value that the user has fixed.
    return parameter.name in _ASKING_NAMES and parameter.kind in _POSITIONAL


def parameter_names(function: Callable[..., Any]) -> list[str]:
    """Those of its positional parameters, as far as they can be known."""
    own = own_signature(function)
    return [] if own is None else [each.name for each in own.parameters.values() if each.kind in _POSITIONAL]


def require_states_then_time(key: str, function: Any) -> None:
    """Refuse scipy's f(t, states), and f(states, dt), which would be given the time without a word."""
    names = parameter_names(function) if callable(function) else []
    has_scipys_order = len(names) > 1 and names[0] in ("t", "time")
    if has_scipys_order or names[1:2] == ["dt"]:
        raise InvalidKeyError((key, f"the function takes ({', '.join(names)}), but must be {OF_STATES}"))


def warn_if_time_is_second(key: str, function: Any, offered: Signature) -> None:
    """The natural f(states, time) would be given dt without a word."""
    if callable(function) and parameter_names(function)[1:2] == ["time"]:
        warnings.warn(
            f"{key}: the function's second argument is named time, but is given the interval dt. For the "
            f"time, write f({', '.join(offered.names)})",
            TrackingWarning,
            stacklevel=1,
        )
