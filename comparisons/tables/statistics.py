"""Means, standard errors and paired intervals. NaN in a sample means that the run has no such value."""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from comparisons.tables.results import WorldResults

MIN_SAMPLES = 5  # below this, Student's interval rests on a normality that OSPA does not have
BLOCKS = 10  # stretches into which a recording is cut
MIN_BLOCK_SCANS = 5  # a filter's errors last for some scans, so shorter stretches are not independent


class Mean(NamedTuple):
    """A sample mean, its standard error, and the number of samples."""

    value: np.ndarray
    se: np.ndarray  # NaN below two samples
    count: np.ndarray  # type: ignore[assignment]

    @property
    def margin(self) -> np.ndarray:
        """Half the width of Student's 95% interval."""
        return self.margin_among(1)

    def margin_among(self, rivals: int) -> np.ndarray:
        """The same, widened by Bonferroni's rule so that so many intervals hold at once."""
        return stdtrit(np.maximum(self.count - 1, 1), 1 - 0.025 / max(rivals, 1)) * self.se


def mean(samples: np.ndarray) -> Mean:
    """Along the first axis."""
    count = np.sum(~np.isnan(samples), axis=0)
    # Measured from one of the samples, so that equal samples have an error of exactly zero.
    origin = np.fmax.reduce(samples, axis=0, initial=np.nan)
    with np.errstate(invalid="ignore", divide="ignore"):
        value = origin + np.nansum(samples - origin, axis=0) / count
        variance = np.nansum((samples - value) ** 2, axis=0) / (count - 1)
        return Mean(value, np.where(count > 1, np.sqrt(variance / count), np.nan), count)


def to_figures(value: float | np.ndarray, count: int) -> str:
    """For a sentence: with so many significant figures, trailing zeros included."""
    return f"{value:#.{count}g}".removesuffix(".")


def paired_difference(world: WorldResults, metric: str, first: int, second: int) -> Mean:
    """The first filter's mean minus the second's, over the runs that both finished."""
    over_runs = mean(world.run_means[metric][:, first] - world.run_means[metric][:, second])
    if not world.settings.recorded:
        return over_runs
    if metric not in world.scores:  # a score of the whole recording is a single sample
        return Mean(over_runs.value, np.array(np.nan), np.array(1))
    # Runs on a recording differ only in the particles' seed, which says nothing about other data like it.
    # Stretches of the recording do (batch means). The seeds' error is added, since stretches share a seed.
    per_scan = mean(world.scores[metric][:, first] - world.scores[metric][:, second]).value
    blocks = np.array_split(per_scan, np.clip(len(per_scan) // MIN_BLOCK_SCANS, 1, BLOCKS))
    over_blocks = mean(np.array([block.mean() for block in blocks]))
    return Mean(over_runs.value, np.hypot(over_blocks.se, np.nan_to_num(over_runs.se)), over_blocks.count)
