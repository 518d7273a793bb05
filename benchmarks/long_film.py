"""The time and memory of `cphd track` as a film grows longer."""

import argparse
import multiprocessing
import tempfile
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import bench


def write_film(targets: int, scans: int, folder: Path) -> int:
    """The crowd of `scaling.py`, steadier so that fewer leave the region. Returns its rows."""
    from scaling import crowd

    from comparisons import simulate
    from cphd.files.writing import write_csv

    model = crowd(targets, scans).replace({"motion.noise_std": 0.1})
    detections = simulate(model, rng=0).detections
    write_csv(detections, folder / "film.csv")
    model.to_toml(folder / "film.toml")
    return len(detections)


def rows(targets: int, lengths: list[int], inferred: bool, folder: Path) -> Iterator[list[str]]:
    first = None
    for scans in [5, *lengths]:  # the first is a warm-up
        # Elsewhere, since a command's peak memory is never counted as less than its parent's.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            count = process.submit(write_film, targets, scans, folder).result()
        model = [] if inferred else ["--model", folder / "film.toml"]
        seconds, peak = bench.command(["track", folder / "film.csv", *model, "--out", folder / "out"])
        if scans in lengths:
            further = f"{1e6 * (peak - first[1]) / (count - first[0]):.0f}" if first else ""
            first = first or (count, peak)
            yield [f"{count:,}", f"{seconds:.0f}", f"{1e6 * seconds / count:.1f}", f"{peak:,.0f}", further]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--targets", type=int, default=1000)
    parser.add_argument("--scans", type=int, nargs="+", default=[400, 1600])
    parser.add_argument("--inferred", action="store_true", help="give no model")
    options = parser.parse_args()
    header = ["detections", "seconds", "µs for each", "peak MB", "bytes for each further one"]
    with tempfile.TemporaryDirectory() as scratch:
        bench.print_table(header, rows(options.targets, options.scans, options.inferred, Path(scratch)))
