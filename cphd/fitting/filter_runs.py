"""Running the filter over the same scans under one model after another, and reporting the progress."""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from cphd.estimates.records import FilterRecord
from cphd.files.scans import DetectionSeries
from cphd.fitting.resolution import Rounding
from cphd.models.compiled import CompiledModel, compile_model
from cphd.models.model import Model
from cphd.numerics.arrays import Floats
from cphd.tracking.batch import BatchAssociation, associate_and_smooth
from cphd.tracking.graph import DEGREES_OF_FREEDOM
from cphd.tracking.long_runs import graph_of

RunFilter = Callable[[Model, DetectionSeries], list[FilterRecord]]
Progress = Callable[[int, float], None]  # is given the number of runs, and their best log-likelihood

_ROUGH_GAIN = 0.005  # for each detection


class FilterRuns:
    """All the runs of one fit. A rough one needs a model that tracks well, and not exact estimates."""

    def __init__(
        self,
        run_filter: RunFilter,
        scans: DetectionSeries,
        progress: Progress | None,
        rounding: Rounding,
        *,
        is_rough: bool = False,
    ) -> None:
        self.rounding = rounding
        self.scans = scans
        self.count = 0
        self._is_rough = is_rough
        # An iteration that changes the log-likelihood by less ends a fit.
        self.settled_gain = 1.0 + is_rough * _ROUGH_GAIN * detection_count(scans)
        self._run_filter = run_filter
        self._progress = progress
        self._best = -math.inf
        self._past_runs: list[tuple[Model, float]] = []  # each with its log-likelihood

    def compiled(self, model: Model) -> CompiledModel:
        """With the sensors where the detections say that they were."""
        return compile_model(model, self.scans.poses)

    def records(self, model: Model) -> list[FilterRecord]:
        records = self._run_filter(model, self.scans)
        log_likelihoods = scan_log_likelihoods(records)
        self._past_runs.append((model, float(log_likelihoods.sum())))
        self._report(log_likelihoods)
        return records

    def log_likelihoods(self, model: Model) -> Floats:
        """(scans,): the filter's, of each scan given those before it."""
        return scan_log_likelihoods(self.records(model))

    def log_likelihood(self, model: Model) -> float:
        """The filter's, of all scans. A model that has been run already is not run again."""
        for past, log_likelihood in self._past_runs:
            if past is model:
                return log_likelihood
        return float(self.log_likelihoods(model).sum())

    def log_likelihoods_in_parallel(self, models: Sequence[Model]) -> Iterator[Floats]:
        """`log_likelihoods` of each model in turn, computed on all cores."""
        from joblib import Parallel, delayed

        jobs = (delayed(_run_in_worker)(self._run_filter, model, self.scans) for model in models)
        for log_likelihoods in Parallel(-1, return_as="generator", max_nbytes=None)(jobs):
            self._report(log_likelihoods)
            yield log_likelihoods

    def associate(
        self, model: Model, records: list[FilterRecord], degrees_of_freedom: float = DEGREES_OF_FREEDOM
    ) -> BatchAssociation:
        """The tracks through a run. `degrees_of_freedom` are those of the Student's t that scores links."""
        # The tracks' likelihood is for Poisson clutter, whose best rate is the mean of any other kind too.
        records = [record._replace(clutter_factor=1.0) for record in records]
        graph = graph_of(self.compiled(model), self.scans, records, degrees_of_freedom=degrees_of_freedom)
        return associate_and_smooth(graph, is_rough=self._is_rough)

    def _report(self, log_likelihoods: Floats) -> None:
        self.count += 1
        self._best = max(self._best, float(log_likelihoods.sum()))
        if self._progress is not None:
            self._progress(self.count, self._best)


def scan_log_likelihoods(records: Sequence[FilterRecord]) -> Floats:
    return np.array([record.scan.log_likelihood for record in records])


def detection_count(scans: DetectionSeries) -> int:
    return sum(len(points) for points in scans.points)


def _run_in_worker(run_filter: RunFilter, model: Model, scans: DetectionSeries) -> Floats:
    return scan_log_likelihoods(run_filter(model, scans))
