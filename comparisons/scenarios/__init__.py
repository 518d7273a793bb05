"""Scenarios: a model of the world, its true targets, and the filter models to compare on it."""

from comparisons.scenarios.scenario import Scenario, builtin_scenarios, load_scenario

__all__ = ["Scenario", "builtin_scenarios", "load_scenario"]
