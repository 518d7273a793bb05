"""`cphd report`: present a stored study again."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from comparisons import Study

Budget = Annotated[
    float | None,
    typer.Option(
        "--budget-ms", metavar="T", help="Also recommend the best filter within T ms of CPU per scan."
    ),
]
Rank = Annotated[
    str | None,
    typer.Option("--rank", metavar="SCORE", help="Recommend by this score, such as ospa_tracks or edge_f1."),
]


def report(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A folder that `cphd compare` wrote.")],
    budget_ms: Budget = None,
    rank: Rank = None,
) -> None:
    """Redraw a study's tables, figures and page from its stored runs."""
    from comparisons import load_study

    present(load_study(folder), folder, budget_ms, rank)


def present(study: "Study", folder: Path, budget_ms: float | None, rank: str | None) -> None:
    """Print the findings first, since the figures take some seconds."""
    advice = study.recommend(budget_ms=budget_ms, rank=rank)
    print(study)
    for row in advice.to_dict("records"):
        heading = f"\nAt {row['world']}:" if "world" in row else ""
        print(heading, row["text"], sep="\n", flush=True)
    page = study.report(folder, budget_ms=budget_ms, rank=rank)
    print(f"\nReport: {page}")
