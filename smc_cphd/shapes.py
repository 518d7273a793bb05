"""Whether one target's density is close to a Gaussian, as far as the model alone can tell."""

from cphd.models.compiled import CompiledModel
from cphd.models.document import tables


def gaussians_suffice(compiled: CompiledModel) -> bool:
    """For a target with known detections."""
    if compiled.is_linear_gaussian:
        return True
    return is_smooth(compiled) and any(sensor.locates_position for sensor in compiled.sensors)


def is_smooth(compiled: CompiledModel) -> bool:
    """Whether every part is built in, the probabilities are constant in each mode, and nothing has bounds.

    If the sensor also leaves each target in one place, a Gaussian carries thin shapes, such as an orbit's or
    a radar's arc, better than particles do.
    """
    return compiled.has_flat_probabilities and is_built_in(compiled) and not compiled.bounds.columns


def is_built_in(compiled: CompiledModel) -> bool:
    """Whether the model holds no function of the user's."""
    functions: list[object] = []
    tables(compiled.model, functions.append)
    return not functions
