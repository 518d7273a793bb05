"""`cphd compare`: a Monte Carlo study of backends and models, and its report."""

import shlex
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from cphd_cli import options
from cphd_cli.progress import progress_bar
from cphd_cli.report import Budget, Rank, present

if TYPE_CHECKING:
    from comparisons.study.records import Manifest

_SOME_RUNS_FAILED = 1
_INTERRUPTED = 130


def compare(
    scenario: Annotated[
        str,
        typer.Argument(
            metavar="SCENARIO", help="A built-in name, such as paper, or a scenario or model file."
        ),
    ],
    backends: Annotated[
        str | None, typer.Option(metavar="gm,smc", help="The Gaussian mixture, the particles, or both.")
    ] = None,
    models: Annotated[
        str | None,
        typer.Option(
            metavar="A,B,...",
            help="The filters' models: the scenario's (birth, bernoulli, poisson, zip; all by default) or "
            "model files. NAME=MODEL renames one.",
        ),
    ] = None,
    sweep: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY=A,B,...",
            help="Try several values, as in smc.particles=500,2000 or clutter.rate=10,50. With 'filter.' or "
            "'world.' before the key, only that side changes. May be repeated.",
        ),
    ] = None,
    runs: Annotated[
        int | None, typer.Option(metavar="N", help="100 by default; 10 on recorded detections.")
    ] = None,
    seed: options.Seed = 0,
    cutoff: Annotated[
        float | None, typer.Option(metavar="C", help="Of OSPA and GOSPA; by default the scenario's.")
    ] = None,
    budget_ms: Budget = None,
    tracks: Annotated[
        bool, typer.Option("--tracks", help="Also score tracks and families, made in hindsight.")
    ] = False,
    lag: Annotated[int | None, typer.Option(metavar="L", help="Also score live tracks at this lag.")] = None,
    rank: Rank = None,
    find_particles: Annotated[
        bool,
        typer.Option(
            "--find-particles", help="Find how many particles match the mixture, and where more stop helping."
        ),
    ] = False,
    detections: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Recorded detections, in place of simulated scans.")
    ] = None,
    truth: Annotated[Path | None, typer.Option(metavar="FILE", help="The truth of those detections.")] = None,
    columns: options.Columns = None,
    date_order: options.DateOrder = None,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR", help="The folder to write into and resume from; by default out/SCENARIO."
        ),
    ] = None,
    jobs: Annotated[int | None, typer.Option(metavar="J", help="Processes; by default one per core.")] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on the Dask cluster at this address.")
    ] = None,
) -> None:
    """Compare backends and models over many runs, and write a report that recommends one."""
    from comparisons.comparing import carry_out, prepare
    from cphd_cli.compiling import compile_for_study

    chosen: dict[str, Any] = {
        "backends": backends,
        "models": models,
        "sweep": sweep,
        "runs": runs,
        "seed": seed,
        "cutoff": cutoff,
        "budget_ms": budget_ms,
        "tracks": tracks,
        "lag": lag,
        "rank": rank,
        "find_particles": find_particles,
        "detections": detections,
        "truth": truth,
        "columns": columns,
        "date_order": date_order,
    }
    command = _command(scenario, chosen)
    parsed = chosen | {"columns": options.parse_columns(columns)}
    plan, manifest = prepare(scenario, command, **parsed)
    if out is None:
        out = _default_folder(plan.settings.name, manifest)
    try:
        compile_for_study(plan, jobs)
        with progress_bar("Runs") as update:
            study = carry_out(plan, manifest, out, [detections, truth], jobs, scheduler, update)
        present(study, out, budget_ms, rank)
    except KeyboardInterrupt:
        print(f"cphd: stopped. The finished runs are in {out}; the same command resumes.", file=sys.stderr)
        raise typer.Exit(_INTERRUPTED) from None
    if not study.failures.empty:
        raise typer.Exit(_SOME_RUNS_FAILED)


def _default_folder(name: str, manifest: "Manifest") -> Path:
    """The first of out/NAME, out/NAME-2, ... that holds no runs of another study."""
    from comparisons.study.store import conflict

    folder = options.DEFAULT_OUT / name
    number = 1
    while conflict(folder, manifest):
        number += 1
        folder = options.DEFAULT_OUT / f"{name}-{number}"
    return folder


def _command(scenario: str, chosen: dict[str, Any]) -> str:
    """The command that gives these results, wherever it runs and writes."""
    words = ["cphd", "compare", scenario]
    for name, given in chosen.items():
        flag = "--" + name.replace("_", "-")
        values = given if isinstance(given, list) else [given]
        for value in values:
            if value is True:
                words.append(flag)
            elif value is not None and value is not False:
                words += [flag, str(value)]
    return shlex.join(words)
