"""`cphd simulate`: one run of a scenario, as files."""

from pathlib import Path
from typing import Annotated

import typer

from cphd_cli import options


def simulate(
    scenario: Annotated[
        str, typer.Argument(metavar="SCENARIO", help="A built-in name, such as paper, or a scenario file.")
    ],
    seed: options.Seed = 0,
    out: options.Out = options.DEFAULT_OUT,
) -> None:
    """Draw detections and their truth from a scenario, with the model to track them."""
    import comparisons
    from cphd.disk.atomic import refuse_overwrite
    from cphd.files.writing import write_csv

    chosen = comparisons.load_scenario(scenario)
    detections = out / "detections.csv"
    truth = out / "truth.csv"
    model = out / "model.toml"
    outputs = [detections, truth, model]
    inputs: list[str | Path] = [scenario]
    if chosen._table:
        inputs.append(chosen._table.path)
    refuse_overwrite(outputs, inputs)
    drawn = comparisons.simulate(chosen, rng=seed)

    # The file has no row for an empty scan, so the model must say where the run begins and ends.
    clock = chosen.model._clock
    times = drawn.scans.times
    span = {
        "time.start": clock.start or 0.0,
        "time.end": float(times[-1]) if clock.end is None else clock.end,
    }
    chosen.model.replace(span).to_toml(model)
    mark_empty = bool(chosen.model.sensors) or not clock.regular
    write_csv(drawn.scans.to_frame(chosen.model, mark_empty=mark_empty), detections)
    write_csv(drawn.truth, truth)
    print(f"Scans: {len(drawn.truth_ids):,}, with {sum(map(len, drawn.scans.points)):,} detections")
    print(f"Targets: {drawn.truth['id'].nunique():,}")
    print(f"Wrote to {out}: {', '.join(path.name for path in outputs)}")
