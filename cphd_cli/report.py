"""cphd report"""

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


def report(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A folder that `cphd compare` wrote.")],
    budget_ms: Budget = None,
) -> None:
    """Redraw a study's tables, figures and page from its stored runs."""
    from comparisons import load_study

    present(load_study(folder), folder, budget_ms)


def present(study: "Study", folder: Path, budget_ms: float | None) -> None:
    """Print the findings first, since the figures take some seconds."""
    advice = study.recommend(budget_ms=budget_ms)
    print(study)
    for row in advice.to_dict("records"):
        print(f"\nAt {row['world']}:" if "world" in row else "", row["text"], sep="\n", flush=True)
    print(f"\nReport: {study.report(folder, budget_ms=budget_ms)}")
