"""Which groups of a table need another model than that of the largest."""

from collections.abc import Mapping
from functools import cache
from typing import Any, NamedTuple, Protocol

import numpy as np

from cphd.files.scans import DetectionSeries
from cphd.fitting.displacements import ScanDisplacement
from cphd.fitting.evidence import EVIDENCE
from cphd.fitting.filter_runs import detection_count
from cphd.fitting.known_keys import ModelKeys
from cphd.fitting.sample import has_enough_scans, size_for_inference
from cphd.models.compiled import compile_model
from cphd.models.model import Model

_GROUP_GAIN = 0.1  # in log-likelihood for each detection, by which a group's own model must win
_FEWEST_TO_JUDGE = 300  # detections of a group, for their likelihood to show a misfit


class GroupInference(Protocol):
    """What the choice needs to know of any group's scans."""

    @property
    def clock(self) -> ModelKeys: ...

    def on_clock(self, clock: ModelKeys) -> "GroupInference": ...

    def model_of(self, scans: DetectionSeries) -> Model: ...

    def displacement_of(self, scans: DetectionSeries) -> ScanDisplacement: ...

    def log_likelihood_per_detection(self, model: Model, scans: DetectionSeries) -> float: ...


class _GroupModel(NamedTuple):
    model: Model
    log_likelihood: float  # of a group's tracks, for each detection


def models_of_groups(
    inference: GroupInference,
    common: Model,
    groups: Mapping[Any, DetectionSeries],
    clocks: Mapping[Any, ModelKeys],
) -> dict[Any, Model]:
    """For the groups that need another model than the `common` one, which has the `inference`'s clock."""
    models: dict[Any, Model] = {}
    waiting = sorted(groups, key=lambda key: size_for_inference(groups[key]), reverse=True)
    while waiting:
        clock = clocks[waiting[0]]
        largest = groups[waiting[0]]
        with_clock = {key: groups[key] for key in waiting if clocks[key] == clock}
        waiting = [key for key in waiting if key not in with_clock]
        if clock == inference.clock:
            shared = common
        elif clock["step"] == inference.clock["step"] or not has_enough_scans(largest):
            shared = common.replace({"time": clock})
        else:
            shared = inference.on_clock(clock).model_of(largest)
        if shared is not common:
            models |= dict.fromkeys(with_clock, shared)
        models |= _better_models(inference.on_clock(clock), shared, largest, with_clock)
    return {key: models[key] for key in groups if key in models}


def _better_models(
    inference: GroupInference, common: Model, largest: DetectionSeries, groups: Mapping[Any, DetectionSeries]
) -> dict[Any, Model]:
    """For the groups that the `common` model, which is the largest's, fits clearly worse than another.

    A group is tried if its targets move unlike the largest's, or if it is large enough to show that its
    detections are less likely. Groups share a model where they can, since inference takes seconds.
    """
    if len(groups) == 1 or compile_model(common).report_rate:
        return {}
    under_common = cache(lambda scans: inference.log_likelihood_per_detection(common, scans))
    by_motion = [(inference.displacement_of(largest), common)]
    by_likelihood: list[_GroupModel] = []
    worst_served = largest  # of the groups that need no other model
    models = {}
    for key, scans in sorted(groups.items(), key=lambda item: -detection_count(item[1])):
        if scans is largest or not has_enough_scans(scans):
            continue
        displacement = inference.displacement_of(scans)
        for_motion = next((model for other, model in by_motion if displacement.is_like(other)), None)
        if for_motion is None and displacement.is_clear:
            for_motion = inference.model_of(scans)
            by_motion.append((displacement, for_motion))

        margin = _GROUP_GAIN + EVIDENCE / detection_count(scans)
        if for_motion is not None and for_motion is not common:
            rival = _GroupModel(for_motion, inference.log_likelihood_per_detection(for_motion, scans))
        elif detection_count(scans) < _FEWEST_TO_JUDGE:
            continue
        elif under_common(scans) < under_common(worst_served) - margin:
            rival = _shared_or_own_model(inference, scans, by_likelihood, margin)
            if rival.log_likelihood <= under_common(scans) + margin:
                worst_served = scans
        else:
            continue
        if rival.log_likelihood > under_common(scans) + margin:
            models[key] = rival.model
    return models


def _shared_or_own_model(
    inference: GroupInference, scans: DetectionSeries, found: list[_GroupModel], margin: float
) -> _GroupModel:
    """One `found` that suits this group as it does its own; or else a new one, which joins them."""
    for other in found:
        log_likelihood = inference.log_likelihood_per_detection(other.model, scans)
        if np.isclose(log_likelihood, other.log_likelihood, rtol=0, atol=margin):
            return _GroupModel(other.model, log_likelihood)
    model = inference.model_of(scans)
    found.append(_GroupModel(model, inference.log_likelihood_per_detection(model, scans)))
    return found[-1]
