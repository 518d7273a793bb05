"""A value of the model that differs from mode to mode."""

from collections.abc import Callable, Mapping
from typing import Any, Literal

from cphd.models.part import InvalidKeyError, Part, inside


class ByMode(Part):
    """A probability, a rate or a sensor's `noise_std` that depends on the mode of a `SwitchingMotion`.

    Parameters
    ----------
    values : dict of str to object
        By the name of each mode: anything that the key could otherwise hold.
    kind : str, default "by_mode"
        Names this class in a model file.

    Examples
    --------
    >>> from cphd import ByMode, PositionSensor
    >>> seldom_under_cover = ByMode(values={"open": 0.95, "hidden": 0.05})
    >>> PositionSensor(noise_std=1, detection_probability=seldom_under_cover).detection_probability.values
    {'open': 0.95, 'hidden': 0.05}
    """

    kind: Literal["by_mode"] = "by_mode"
    values: dict[str, Any]


def is_by_mode(value: Any) -> bool:
    return isinstance(value, ByMode) or (isinstance(value, Mapping) and value.get("kind") == "by_mode")


def parsed_by_mode(value: Any, parse: Callable[[Any], Any]) -> ByMode:
    """With each mode's value checked by the parser of the key that it stands for."""
    table = value if isinstance(value, ByMode) else ByMode(**value)
    values = {}
    for name, entry in table.values.items():
        with inside(f"values.{name}"):
            if is_by_mode(entry):
                raise InvalidKeyError(("", "is one mode's value already"))
            try:
                values[name] = parse(entry)
            except InvalidKeyError:
                raise
            except ValueError as error:
                raise InvalidKeyError(("", str(error))) from None
    return ByMode(values=values)
