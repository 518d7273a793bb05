"""`cphd fit`: estimate a model's parameters from detections, and write the model."""

from typing import TYPE_CHECKING, Annotated

import typer

from cphd_cli import options
from cphd_cli.progress import progress_bar

if TYPE_CHECKING:
    from cphd import Fit


def fit(
    detections: options.Detections,
    model: options.ModelFile = None,
    fix: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="A parameter to leave as it is, such as clutter.rate. May repeat."),
    ] = None,
    backend: options.Backend = "gm",
    particles: options.Particles = None,
    seed: options.Seed = 0,
    columns: options.Columns = None,
    date_order: options.DateOrder = None,
    out: options.Out = options.DEFAULT_OUT,
    minimum: options.Minimum = None,
    settings: options.Settings = None,
) -> None:
    """Infer a model from detections alone, or refine the numbers of a rough one."""
    from cphd import InputError, Model
    from cphd.disk.atomic import refuse_overwrite
    from cphd_cli.backends import check_backend, inferred, make_filter, read_model, source_of
    from cphd_cli.compiling import compile_for_file

    target = out / "model.toml"
    reading = options.parse_reading(columns, date_order, minimum)
    inputs = [detections, model] if model else [detections]
    refuse_overwrite([target], inputs)
    check_backend(backend, particles)
    chosen = read_model(model, settings)
    source = source_of(model, settings)
    compile_for_file(detections, chosen, backend, reading)
    if isinstance(chosen, Model):
        with progress_bar("Filter runs") as update:
            fitted = make_filter(chosen, source, backend, particles, seed).fit(
                detections,
                fixed=options.parse_names(fix),
                progress=lambda runs, best: update(runs, note=f"(log-likelihood {best:.1f})"),
                **reading,
            )
    elif fix:
        raise InputError("--fix: needs a whole model. To state some values, give --set KEY=VALUE.")
    else:
        fitted = inferred(detections, chosen, source, **reading)
    fitted.model.to_toml(target)
    _print_parameters(fitted)
    if isinstance(chosen, Model):  # the notes on an inferred model have named the doubts that matter
        _print_doubts(fitted)
    print(f"Wrote {target}")


def _print_parameters(fitted: "Fit") -> None:
    """The estimates with their intervals."""
    table = fitted.parameters
    shown = table.drop(columns="determined").rename(columns={"low": "95% low", "high": "95% high"})
    print(shown.set_index("parameter").rename_axis(None).to_string(float_format="{:.4g}".format))
    print(
        f"\nLog-likelihood: {fitted.start_log_likelihood:.2f} at the start, {fitted.log_likelihood:.2f} now"
    )


def _print_doubts(fitted: "Fit") -> None:
    """Which parameters the data leave open."""
    table = fitted.parameters
    weak = table["parameter"][~table["determined"]].tolist()
    if weak:
        print(f"The data hardly determine: {', '.join(weak)}.")
        print("If you know better values, put them in the model and hold them with --fix NAME.")
    else:
        print("The data determine every fitted parameter.")
