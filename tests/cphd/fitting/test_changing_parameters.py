"""Two models that meet in a fit may have different free parameters."""

import math
from functools import partial

import numpy as np
import pandas as pd
import pytest

from comparisons import simulate
from cphd.fitting.expectation_maximisation import converge, iterate, summarise
from cphd.fitting.filter_runs import FilterRuns
from cphd.fitting.parameters import free_parameters, largest_change, model_at
from cphd.fitting.resolution import Rounding
from gm_cphd import GaussianCPHD, infer


def lanes(seed):
    """Three targets in parallel lanes, on which noise by axis looks better at first, and is then given up."""
    rng = np.random.default_rng(seed)
    time = np.repeat(np.arange(20), 3)
    x = 10 * time + rng.normal(0, 0.3, 60)
    y = np.tile([0, 1100, 2200], 20) + rng.normal(0, 0.3, 60)
    return pd.DataFrame({"time": time, "x": x, "y": y})


def values_in(model):
    return {parameter.key: parameter.start for parameter in free_parameters(model, ())}


@pytest.mark.parametrize("seed", range(3))
def test_targets_in_lanes_are_tracked_and_the_table_describes_the_model(seed):
    fit = infer(lanes(seed))
    assert GaussianCPHD(fit.model).run(lanes(seed)).tracks()["id"].nunique() == 3
    estimates = fit.parameters.set_index("parameter")["estimate"].to_dict()
    assert estimates == pytest.approx(values_in(fit.model), rel=1e-5)


def test_a_fit_that_falls_back_reports_the_parameters_and_the_start_of_the_earlier_model(dividing):
    model = dividing.replace({"spawn": None, "time.end": 30, "initial.0.rate": 30})
    runs = FilterRuns(partial(GaussianCPHD._records, 0), simulate(model, rng=0).scans, None, Rounding())
    earlier = iterate(runs, model, model, ())
    much_worse = model.replace({"motion.noise_std": {"x": 40.0, "y": 50.0}})

    last = converge(runs, much_worse, much_worse, (), 4, earlier)
    fit = summarise(runs, last, (), trust_start=False)

    table = fit.parameters.set_index("parameter")
    assert table["start"].to_dict() == values_in(model)
    assert table["estimate"].to_dict() == pytest.approx(values_in(fit.model), rel=1e-5)
    assert fit.start_log_likelihood == runs.log_likelihood(model)


@pytest.mark.parametrize("coordinate", [-1000, 1000])
def test_a_fitted_probability_never_reaches_a_bound_where_it_would_stop_being_free(plane, coordinate):
    probabilities = [parameter for parameter in free_parameters(plane, ()) if parameter.is_probability]
    model = model_at(plane, probabilities, np.full(len(probabilities), coordinate))
    assert values_in(model).keys() == values_in(plane).keys()


def test_coordinates_are_compared_by_key():
    assert largest_change({"a": 1.0, "b": 5.0}, {"b": 5.5, "a": 1.0}) == 0.5
    assert largest_change({"a": 1.0}, {"b": 1.0}) == math.inf


def test_rates_stay_bounded_where_no_two_detections_are_linked():
    table = pd.DataFrame({"time": [0, 1, 2], "x": 5.0, "y": 7.0, "z": [3.0, 4.0, 2.0]})
    rates = infer(table).parameters.set_index("parameter")["estimate"].filter(like=".rate")
    assert len(rates) == 3
    assert rates.max() < 11 * len(table)
