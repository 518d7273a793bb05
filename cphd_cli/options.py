"""Arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated, Any

import typer

Detections = Annotated[
    Path,
    typer.Argument(
        metavar="DETECTIONS", help="A table of time and coordinates: CSV, text, xlsx, Parquet or det.txt."
    ),
]
ModelFile = Annotated[
    Path | None,
    typer.Option(
        "--model",
        metavar="FILE",
        help="The model, as a TOML file. Without one, or all its keys, it is inferred.",
    ),
]
Backend = Annotated[
    str, typer.Option("--backend", metavar="gm|smc", help="A Gaussian mixture (gm) or particles (smc).")
]
Particles = Annotated[
    int | None, typer.Option("--particles", metavar="N", min=1, help="For smc; by default as the model says.")
]
Out = Annotated[Path, typer.Option("--out", metavar="DIR", help="The folder to write into.")]
Seed = Annotated[int, typer.Option("--seed", metavar="S", min=0, help="The seed of all randomness.")]
Columns = Annotated[
    list[str] | None,
    typer.Option("--columns", metavar="OURS=YOURS,...", help="Your column names, as in time=Frame,x=East."),
]
DateOrder = Annotated[
    str | None, typer.Option("--date-order", metavar="dmy|mdy|ymd", help="How to read 01/02/2024.")
]
Minimum = Annotated[
    list[str] | None,
    typer.Option(
        "--min", metavar="NAME=VALUE,...", help="Leave out rows below a value, as in confidence=0.5."
    ),
]
Settings = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="KEY=VALUE", help="A key of the model file, as in spawn=false. May repeat."
    ),
]

DEFAULT_OUT = Path("out")


def parse_columns(given: list[str] | None) -> dict[str, str] | None:
    """The mapping from our names to the user's."""
    from cphd.errors import InputError

    columns: dict[str, str] = {}
    for text in given or ():
        ours = None
        for part in text.split(","):
            if "=" in part or ours is None:
                ours, _, theirs = (side.strip() for side in part.partition("="))
                if not (ours and theirs) or ours in columns:
                    raise InputError(
                        f"--columns: cannot use '{part}'. Give each of our names once, with yours after it, "
                        "as in time=Frame,x=East,y=North."
                    )
                columns[ours] = theirs
            else:  # a heading with a comma in it
                columns[ours] += f",{part}"
    return columns or None


def parse_names(given: list[str] | None) -> list[str]:
    """The entries of an option that may be repeated, and may hold several between commas."""
    return [name.strip() for text in given or () for name in text.split(",")]


def parse_reading(
    columns: list[str] | None, date_order: str | None, minimum: list[str] | None
) -> dict[str, Any]:
    """The keywords that say how a table of detections is read."""
    from cphd.errors import InputError

    minima = {}
    for part in parse_names(minimum):
        name, _, value = part.rpartition("=")
        try:
            minima[name.strip()] = float(value if name else "")  # a missing name is refused like a bad number
        except ValueError:
            raise InputError(
                f"--min: cannot use '{part}'. Give a column and a number, as in confidence=0.5."
            ) from None
    return {"columns": parse_columns(columns), "date_order": date_order, "minimum": minima or None}
