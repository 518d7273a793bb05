"""`cphd score`: the errors of estimates or tracks against the truth."""

from pathlib import Path
from typing import Annotated

import typer

from cphd_cli import options


def score(
    estimates: Annotated[Path, typer.Argument(metavar="ESTIMATES", help="A table of estimates or tracks.")],
    truth: Annotated[Path, typer.Argument(metavar="TRUTH", help="A table of the true targets.")],
    cutoff: Annotated[float, typer.Option(metavar="C", help="The cut-off of OSPA and GOSPA.")] = 100,
    position: Annotated[
        str | None, typer.Option(metavar="NAME,...", help="Columns to measure distance on; else x, y, z.")
    ] = None,
    step: Annotated[
        float | None, typer.Option(metavar="T", help="The time between scans; else it is inferred.")
    ] = None,
    link_radius: Annotated[
        float | None,
        typer.Option(metavar="R", help="How near a matched target is; else by the truth's scale."),
    ] = None,
    spawn_radius: Annotated[
        float | None, typer.Option(metavar="R", help="How near a matched spawn is.")
    ] = None,
    columns: options.Columns = None,
    date_order: options.DateOrder = None,
) -> None:
    """Score estimates or tracks against the truth: OSPA, RMSE and, with ids, MOTA, IDF1 and lineage."""
    from comparisons import metrics

    scores = metrics.score(
        estimates,
        truth,
        cutoff=cutoff,
        position=None if position is None else [name.strip() for name in position.split(",")],
        step=step,
        link_radius=link_radius,
        spawn_radius=spawn_radius,
        columns=options.parse_columns(columns),
        date_order=date_order,
    )
    width = max(map(len, scores.index))
    for name, value in scores.items():
        digits = 15 if value.is_integer() else 6  # a count is shown in full
        print(f"{name:{width}}  {value:.{digits}g}")
    print("", *scores.attrs["notes"], sep="\n")
