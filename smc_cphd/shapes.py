"""What a model says of the shape of one target's density."""

from cphd.models.document import tables
from cphd.models.world import World


def gaussians_suffice(world: World) -> bool:
    """For a target with known detections, as far as the model alone can tell."""
    return world.linear_gaussian or (is_smooth(world) and any(view.locates for view in world.views))


def is_smooth(world: World) -> bool:
    """Whether every part is built in, and the probabilities are constant.

    If the sensor also leaves each target in one place, a Gaussian carries thin shapes, such as an orbit's or
    a radar's arc, better than particles do.
    """
    functions: list[object] = []
    tables(world.model, functions.append)
    return world.constant and not functions
