"""Which method fits a given model."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from cphd.errors import InputError
from cphd.estimates.scan import Record
from cphd.files.scans import Scans
from cphd.fitting.outcome import Fit
from cphd.fitting.parameters import free_parameters
from cphd.fitting.rounds import MOST_ROUNDS, Fitter, Progress, countable
from cphd.fitting.search import maximise
from cphd.models.model import Model
from cphd.models.world import World
from cphd.numerics.arrays import Floats

Run = Callable[[Model, Scans], list[Record]]


def fit(model: Model, scans: Scans, run: Run, fixed: Sequence[str], progress: Progress | None) -> Fit:
    if not free_parameters(model, fixed):
        raise InputError("nothing is left to fit: every noise level, probability and rate is fixed")
    if not countable(World(model)):
        return maximise(model, partial(_log_likelihoods, run, scans), fixed, progress)
    if len(scans.times) < 2 or not any(map(len, scans.points)):
        raise InputError(f"{len(scans.times)} scans are too few to fit, or hold no detection")
    fitter = Fitter(run, scans, progress)
    return fitter.concluded(model, fitter.settled(model, fixed, MOST_ROUNDS), fixed, trusted=True)


def _log_likelihoods(run: Run, scans: Scans, model: Model) -> Floats:
    return np.array([record.scan.log_likelihood for record in run(model, scans)])
