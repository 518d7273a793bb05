"""Which kernels each command needs, so that they can be compiled on all cores before it starts."""

import warnings
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from comparisons.study.plan import Plan
from cphd import InputError, Model
from cphd.files.scans import detection_table
from cphd.fitting.table_outline import outline_of
from cphd.models.compiled import compile_model
from cphd.numerics.ahead import compile_ahead, uncompiled
from cphd.tables.names import own_names
from cphd_cli.progress import stages_shown
from gm_cphd.steady import is_steady

_FILTER = [
    "cphd.cardinality",
    "cphd.estimates",
    "cphd.recursion",
    "cphd.diagnostics",
    "cphd.numerics.gating",
    "cphd.numerics.gaussians",
]
_BACKENDS = {
    "gm": ["gm_cphd.nonlinearity", "gm_cphd.posterior"],
    "smc": [
        f"smc_cphd.{name}"
        for name in (
            "allocation",
            "guided_proposal",
            "posterior",
            "prediction",
            "regularisation",
            "vectorised",
        )
    ],
}
_TRACKS = ["cphd.numerics.matching", "cphd.numerics.triangular", "cphd.numerics.rts"]
_DIVISIONS = ["cphd.numerics.association", "cphd.tracking.divisions"]


def _filtering(backends: Iterable[str]) -> list[str]:
    """The modules whose kernels these backends' filters call."""
    return [*_FILTER, *(module for backend in backends for module in _BACKENDS.get(backend, ()))]


def compile_for_file(detections: Path, model: Model | dict, backend: str, reading: dict[str, Any]) -> None:
    """To track or fit. Inferring the rest of a partial model takes the mixture, and tries divisions."""
    if isinstance(model, Model):
        backends = [backend]
        may_divide = getattr(model.spawn, "kind", None) == "division"
    else:
        backends = [backend, "gm"]
        may_divide = True
    modules = _filtering(backends) + _TRACKS
    if may_divide:
        modules += _DIVISIONS
    missing = uncompiled(modules)
    if missing and detections.is_file() and _opens(detections, model, reading):
        with stages_shown():
            compile_ahead(missing)


def _opens(detections: Path, model: Model | dict, reading: dict[str, Any]) -> bool:
    """A wrong file should be refused before the wait. The command does that, and gives any warnings."""
    with warnings.catch_warnings(action="ignore"), suppress(InputError):
        if isinstance(model, Model):
            detection_table(detections, model, own_names(reading["columns"]))
        else:
            outline_of(detections, reading["columns"], reading["date_order"], None)
        return True
    return False


def compile_for_study(plan: Plan, jobs: int | None) -> None:
    """For every filter of a study, before its workers each compile the same kernels."""
    filters = [
        (entry.backend, model)
        for world in plan.worlds
        for entry, model in zip(world.entry.filters, world.models, strict=True)
    ]
    modules = _filtering(backend for backend, _ in filters) + _TRACKS
    if any(backend == "gm" and is_steady(compile_model(model)) for backend, model in filters):
        modules.append("gm_cphd.steady")
    with stages_shown():
        compile_ahead(uncompiled(modules, jobs), jobs)
