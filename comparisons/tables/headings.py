"""What columns and axes are called, with their units."""

from comparisons.study.records import Manifest, rmse_name

# In braces, the unit that follows the name if the scenario gives one.
_HEADINGS = {
    "ospa_position": "OSPA position{position}",
    "ospa_velocity": "OSPA velocity{velocity}",
    "hellinger_predicted": "Hellinger predicted",
    "hellinger_updated": "Hellinger updated",
    "count_error": "Count error",
    "count_map": "MAP count (targets)",
    "log_likelihood": "Log-likelihood per scan",
    "cpu_seconds": "CPU per run (s)",
    "ms_per_scan": "CPU per scan (ms)",
    "times_cheapest": "Times the cheapest",
    "gospa": "GOSPA{position}",
    "gospa_localisation": "Localisation{area}",
    "gospa_missed": "Missed{area}",
    "gospa_false": "False{area}",
    "ospa_tracks": "OSPA tracks{position}",
    "ospa_live": "OSPA live{position}",
    "edge_f1": "Edge F1",
    "division_f1": "Division F1",
    "parent_f1": "Parent F1",
    "parent_f1_live": "Parent F1, live",
    "nees": "NEES",
    "edge_f1_live": "Edge F1, live",
    "division_f1_live": "Division F1, live",
    "tracks_seconds": "CPU tracks (s)",
    "live_seconds": "CPU live (s)",
    "median_ospa": "Median OSPA{position}",
    "worst_ospa": "Worst OSPA{position}",
    "bad_runs": "Runs over half the cut-off",
    "empty_runs": "Runs with no target",
    "left_to_gain": "Left to gain{position}",
    "against_mixture": "Minus the mixture",
    "against_most": "Minus the most particles",
    "scans": "Scans per run",
    "daughters": "Daughters per run",
    "same_count": "Same MAP count",
}


def heading(column: str, manifest: Manifest) -> str:
    """What a column is called in tables and on axes."""
    if state_column := column.partition(rmse_name(""))[2]:
        return with_unit(f"RMSE {state_column}", manifest.units.get(state_column))
    world = manifest.settings.worlds[0]
    position = position_unit(manifest)
    velocity = _unit_of(world.velocity_columns, manifest)
    area = f"{position}²" if position else ""
    units = {"position": position, "velocity": velocity, "area": area}
    template = _HEADINGS.get(column, column.replace("_", " ").capitalize())
    return template.format(**{name: with_unit("", unit) for name, unit in units.items()})


def position_unit(manifest: Manifest) -> str:
    return _unit_of(manifest.settings.worlds[0].position_columns, manifest)


def _unit_of(columns: list[str], manifest: Manifest) -> str:
    return manifest.units.get(columns[0], "") if columns else ""


def with_unit(name: str, unit: str | None) -> str:
    return f"{name} ({unit})" if unit else name
