"""Numerical settings: they change cost and approximation, not what the model says of the targets."""

import math
from typing import Annotated, Any, Literal

from pydantic import Field, PlainValidator

from cphd.limits import MAX_PARTICLES, MAX_TARGETS
from cphd.models.part import NonNegative, Part, Probability

Form = Literal["auto", "linear", "extended", "unscented"]
Proposal = Literal["steered", "bootstrap"]
Resampling = Literal["systematic", "stratified", "residual", "multinomial"]

# These keys default to None, so that a model without them keeps the description that was stored with it.
MEANING_IF_ABSENT = {"cardinality.estimates": "places", "cardinality.filter": "cphd"}


class CardinalitySettings(Part):
    """Settings of the count's distribution, and of state extraction.

    Parameters
    ----------
    max_targets : int, optional
        A cap on the number of targets. The filter warns if it has a probability of over 0.001 at or past it.
        By default there is none, and the support follows the scene.
    estimates : {"places", "heaviest"}, optional
        How states are extracted. With "places", the default, each estimate is the heaviest peak of one
        target's hypothesis. "heaviest" is the paper's rule: the heaviest components, or groups of particles,
        as they are.
    filter : {"cphd", "phd"}, optional
        The recursion: by default "cphd". "phd" is the PHD filter with spawning, as a baseline. It takes the
        predicted number of targets to be Poisson, and so carries only their mean from scan to scan. It
        ignores `max_targets`.
    """

    max_targets: Annotated[int, Field(ge=1, le=MAX_TARGETS)] | None = None
    estimates: Literal["places", "heaviest"] | None = None
    filter: Literal["cphd", "phd"] | None = None


def _split(value: Any) -> Any:
    if value is False:
        return value
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 < value < math.inf:
        raise ValueError(f"must be a number above 0, or false to switch splitting off, not {value!r}")
    return float(value)


class MixtureSettings(Part):
    """Settings of the Gaussian mixture.

    Parameters
    ----------
    form : {"auto", "linear", "extended", "unscented"}, default "auto"
        How a component passes through the model's functions. "auto" uses matrices for the linear parts and
        sigma points for the rest. "linear" refuses a model that is not.
    prune : float, default 1e-5
        Components of less weight, in expected targets, are dropped. 0 switches that off.
    merge : float, default 4.0
        The squared Mahalanobis distance within which components merge. 0 switches that off.
    max_components : int, optional
        The most components that are kept. By default it is 100, plus 10 for each target; and there is no
        limit if `prune` and `merge` are both 0. Where components are split, their pieces may double that.
    split : float or False, optional
        How much nonlinearity a component may carry before it is split: its weight times the information, in
        nats, that one Gaussian would lose. It is 0.002 by default. Less is more exact and slower, and False
        switches splitting off. A linear model with a constant detection probability is never split, nor by
        default is one with ``cardinality.estimates = "heaviest"``.
    """

    form: Form = "auto"
    prune: Probability = 1e-5
    merge: NonNegative = 4.0
    max_components: Annotated[int, Field(ge=1)] | None = None
    # None by default, so that a model without it keeps the description that was stored with it.
    split: Annotated[float | Literal[False], PlainValidator(_split)] | None = None


class ParticleSettings(Part):
    """Settings of the particle intensity.

    Parameters
    ----------
    particles : int, optional
        Their number. By default it is 2,000, plus 1,000 for each of the first 20 targets and 100 for each
        other.
    proposal : {"steered", "bootstrap"}, default "steered"
        Whether particles are drawn from a proposal that the detections guide, or from the dynamics alone.
    resampling : {"systematic", "stratified", "residual", "multinomial"}, default "systematic"
        The resampling scheme.
    regularisation : float, default 1.0
        A factor on the width of the kernel that keeps particles apart when process noise is tiny. 0 switches
        it off.
    """

    particles: Annotated[int, Field(ge=1, le=MAX_PARTICLES)] | None = None
    proposal: Proposal = "steered"
    resampling: Resampling = "systematic"
    regularisation: NonNegative = 1.0


_TABLES: dict[str, type[Part]] = {"gm": MixtureSettings, "smc": ParticleSettings}


def register_settings(name: str, settings: type[Part]) -> None:
    """Let models have a further table of this name.

    A subclass of `Filter` that has `_settings` calls this.
    """
    _TABLES[name] = settings


def settings_tables() -> dict[str, type[Part]]:
    """The class of each representation's settings, by the name of its table in a model."""
    return dict(_TABLES)
