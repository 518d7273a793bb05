"""Tracking with no model. The mixture does this, as its likelihood has no sampling noise."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import pandas as pd

from cphd import Fit, InputError
from cphd.fitting import inference
from gm_cphd.filter import GaussianCPHD


def infer(
    detections: Any,
    *,
    known: Mapping[str, Any] | None = None,
    columns: Mapping[str, str] | None = None,
    date_order: str | None = None,
    progress: Callable[[int, float], None] | None = None,
    minimum: Mapping[str, float] | None = None,
    group: str | Sequence[str] = (),
) -> Fit:
    """A model of detections in x, y and perhaps z, from the detections alone.

    `known` has tables of a model file, such as {"sensor": {"noise_std": 1}}. What it leaves out is inferred,
    and {"spawn": False} says that nothing splits. With a `group`, one model serves all its values.
    """
    if not isinstance(known, Mapping | None):
        raise InputError('known: give tables of a model file, as in {"sensor": {"noise_std": 1}}')
    run = partial(GaussianCPHD._records, 0)
    return inference.infer(detections, dict(known or {}), run, columns, date_order, progress, minimum, group)


def link(
    detections: Any,
    *,
    features: Sequence[str] = (),
    known: Mapping[str, Any] | None = None,
    columns: Mapping[str, str] | None = None,
    date_order: str | None = None,
    minimum: Mapping[str, float] | None = None,
    group: str | Sequence[str] = (),
) -> pd.DataFrame:
    """The same table with track_id and parent_track_id, by a model that is inferred from it."""
    reading: dict[str, Any] = {"columns": columns, "date_order": date_order, "minimum": minimum}
    tracker = GaussianCPHD(infer(detections, known=known, group=group, **reading).model)
    run = partial(tracker.run_groups, group=group) if group else tracker.run
    return run(detections, features=features, **reading).linked()
