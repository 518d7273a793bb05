"""Numerical settings: they change cost and approximation, not what the model says of the world."""

from typing import Annotated, Literal

from pydantic import Field

from cphd.limits import MAX_PARTICLES, MAX_TARGETS
from cphd.models.part import NonNegative, Part, Probability

Form = Literal["auto", "linear", "extended", "unscented"]
Proposal = Literal["steered", "bootstrap"]
Resampling = Literal["systematic", "stratified", "residual", "multinomial"]


class CardinalitySettings(Part):
    """The count's support, which by default follows the scene, and how that many estimates are placed."""

    max_targets: Annotated[int, Field(ge=1, le=MAX_TARGETS)] | None = None
    estimates: Literal["places", "heaviest"] | None = None  # "places" if absent, as in stored descriptions


class MixtureSettings(Part):
    """Settings of the Gaussian mixture. 0 switches pruning or merging off."""

    form: Form = "auto"  # linear if the model is, else unscented
    prune: Probability = 1e-5
    merge: NonNegative = 4.0  # squared Mahalanobis distance
    max_components: Annotated[int, Field(ge=1)] | None = None  # else it follows the scene


class ParticleSettings(Part):
    """Settings of the particle intensity."""

    particles: Annotated[int, Field(ge=1, le=MAX_PARTICLES)] | None = None  # else it follows the scene
    proposal: Proposal = "steered"
    resampling: Resampling = "systematic"
    regularisation: NonNegative = 1.0  # multiplies the smoothing kernel's width; 0 switches it off


_TABLES: dict[str, type[Part]] = {"gm": MixtureSettings, "smc": ParticleSettings}


def register_settings(name: str, settings: type[Part]) -> None:
    """Let models have a further table of this name.

    A subclass of `Filter` that has `_settings` calls this.
    """
    _TABLES[name] = settings


def settings_tables() -> dict[str, type[Part]]:
    """The class of each representation's settings, by the name of its table in a model."""
    return dict(_TABLES)
