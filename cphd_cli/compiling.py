"""Which kernels each command needs."""

from collections.abc import Iterable

from comparisons.study.plan import Plan
from cphd import Model
from cphd.models.world import World
from cphd.numerics.ahead import compile_ahead
from cphd_cli.progress import stages_shown
from gm_cphd.steady import is_steady

_FILTER = ["cphd.cardinality", "cphd.estimates", "cphd.recursion", "cphd.running"]
_FILTER += ["cphd.numerics.gating", "cphd.numerics.gaussians"]
_BACKENDS = {
    "gm": ["gm_cphd.posterior"],
    "smc": [f"smc_cphd.{name}" for name in ("posterior", "prediction", "resampling", "rows", "steering")],
}
_TRACKS = ["cphd.numerics.matching", "cphd.numerics.triangular", "cphd.tracks.smoothing"]
_DIVISIONS = ["cphd.numerics.association", "cphd.tracks.divisions"]


def _filtering(backends: Iterable[str]) -> list[str]:
    return [*_FILTER, *(module for backend in backends for module in _BACKENDS.get(backend, ()))]


def compile_for_file(backend: str, model: Model | dict) -> None:
    """To track or fit. Inferring the rest of a partial model takes the mixture, and tries divisions."""
    whole = isinstance(model, Model)
    dividing = not isinstance(model, Model) or getattr(model.spawn, "kind", None) == "division"
    with stages_shown():
        compile_ahead([*_filtering([backend, *["gm"] * (not whole)]), *_TRACKS, *_DIVISIONS * dividing])


def compile_for_study(plan: Plan, jobs: int | None) -> None:
    filters = [
        (entry.backend, model)
        for world in plan.worlds
        for entry, model in zip(world.entry.filters, world.models, strict=True)
    ]
    steady = any(backend == "gm" and is_steady(World(model)) for backend, model in filters)
    with stages_shown():
        compile_ahead(
            [*_filtering(backend for backend, _ in filters), *_TRACKS, *["gm_cphd.steady"] * steady], jobs
        )
