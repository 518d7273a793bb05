"""The pictures of the manual's gallery and of the README, and the figures behind the gallery's findings."""

import argparse
import shutil
import tempfile
import warnings
from pathlib import Path

import bench
import numpy as np
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, Rectangle

from comparisons import compare, load_scenario, simulate
from comparisons.scenarios import builtin_scenarios
from comparisons.scenarios.variants import own_name
from cphd import TrackingWarning
from cphd.pictures.canvas import draw_ellipses
from gm_cphd import GaussianCPHD
from smc_cphd import ParticleCPHD

# Where a map of the tracks would show little, another of the report's figures is taken.
FIGURES = {"deployment": "count_map", "break-up": "count_map"}
SCORES = ["ospa_position", "ospa_tracks", "count_error", "parent_f1", "nees"]


def gallery_rows(name: str, runs: int, folder: Path) -> list[list[str]]:
    """Run the scenario's own model on both backends, and keep one of the report's figures."""
    scenario = load_scenario(name)
    with tempfile.TemporaryDirectory() as report:
        study = compare(scenario, models=[own_name(scenario.model)], runs=runs, tracks=True, out=report)
        shutil.copy(
            Path(report, "figures", f"{FIGURES.get(name, 'trajectories')}.png"), folder / f"{name}.png"
        )
    return [
        [f"`{name}`", row["backend"], *(f"{row[each]:.2f} ± {row[f'{each}_se']:.2f}" for each in SCORES)]
        for row in study.summary.to_dict("records")
    ]


def two_representations(seed: int, time: int) -> Figure:
    """The same intensity on both backends, while an eddy draws the hidden targets into arcs."""
    scenario = bench.scenario("gyre")
    scene = simulate(scenario, rng=seed)
    truth = scene.truth[scene.truth["time"] == time]
    trackers = {
        "Gaussian mixture": GaussianCPHD(scenario.model),
        "Particles": ParticleCPHD(scenario.model, rng=0, particles=8000),
    }
    figure = Figure(figsize=(9, 5.2), layout="constrained")
    for axes, (title, tracker) in zip(figure.subplots(1, 2, sharey=True), trackers.items(), strict=True):
        intensity = tracker.run(scene.scans).intensity(time)
        colours = np.tile(to_rgba_array("#0072B2"), (len(intensity.weights), 1))
        if intensity.covariances is None:
            colours[:, 3] = 0.5 * np.sqrt(intensity.weights / np.quantile(intensity.weights, 0.9)).clip(0, 1)
            axes.scatter(*intensity.states.T, s=3, c=colours, linewidths=0)
        else:
            heights = intensity.weights / np.sqrt(np.linalg.det(intensity.covariances))
            colours[:, 3] = 0.6 * (heights / heights.max()) ** 0.7
            draw_ellipses(
                axes, intensity.states, intensity.covariances, facecolors=colours, edgecolors=colours
            )
        axes.add_patch(Rectangle((0, 0), 100, 100, color="0.92", zorder=0))
        axes.plot(truth["x"], truth["y"], "*", color="black", markeredgecolor="white", markersize=13)
        axes.set(title=title, xlim=(-70, 70), ylim=(-70, 70), aspect="equal", xlabel="x (km)")
    figure.axes[0].set_ylabel("y (km)")
    handles = [
        Patch(color="#0072B2", alpha=0.5, label="where the filter expects targets"),
        Line2D([], [], ls="", marker="*", color="black", markersize=10, label="true targets"),
        Patch(color="0.92", label="the sensor's field of view"),
    ]
    figure.legend(handles=handles, loc="outside lower center", ncols=3, frameon=False)
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenarios", nargs="*", default=list(builtin_scenarios()))
    parser.add_argument("--runs", type=int, default=10)
    parser.add_argument("--out", type=Path, default=bench.ROOT / "docs" / "images")
    options = parser.parse_args()
    warnings.simplefilter("ignore", TrackingWarning)
    (options.out / "gallery").mkdir(parents=True, exist_ok=True)
    two_representations(seed=6, time=20).savefig(options.out / "representations.png", dpi=130)
    rows = (
        row for name in options.scenarios for row in gallery_rows(name, options.runs, options.out / "gallery")
    )
    bench.print_table(["scenario", "backend", *SCORES], rows)
