"""Scenarios, simulation, metrics, and Monte Carlo studies that compare the backends."""

from comparisons.comparing import compare
from comparisons.metrics import gospa, hellinger, ospa, score
from comparisons.outcome import Study, load_study
from comparisons.scenarios import Scenario, load_scenario
from comparisons.simulation import Simulation, simulate

__all__ = [
    "Scenario",
    "Simulation",
    "Study",
    "compare",
    "gospa",
    "hellinger",
    "load_scenario",
    "load_study",
    "ospa",
    "score",
    "simulate",
]
