"""Time inferring and tracking against LapTrack on one film, side by side. Needs `pip install laptrack`.

LapTrack's distances are cut-offs in the film's units: for links, for gaps of two frames, and for splits.
"""

import argparse
from pathlib import Path

import bench
import pandas as pd
from laptrack import LapTrack

from comparisons import score
from gm_cphd import GaussianCPHD, infer


def laptrack(table: pd.DataFrame, reach: float, gaps: float, splits: float) -> pd.DataFrame:
    tracker = LapTrack(cutoff=reach**2, gap_closing_cutoff=gaps**2 or False, splitting_cutoff=splits**2)
    frames = table.assign(frame=pd.factorize(table["time"], sort=True)[0])
    rows, families, _ = tracker.predict_dataframe(
        frames, [c for c in "xyz" if c in table], only_coordinate_cols=False
    )
    parents = families.set_index("child_track_id")["parent_track_id"] + 1
    return rows.reset_index(drop=True).assign(
        id=lambda r: r["track_id"] + 1, parent=lambda r: r["track_id"].map(parents)
    )


def filled(tracks: pd.DataFrame) -> pd.DataFrame:
    """With the gaps in each track filled by straight lines, as ours are. Times must be whole frames."""
    columns = [name for name in ("parent", "x", "y", "z") if name in tracks]
    return pd.concat(
        rows.set_index("time")[columns]
        .reindex(range(rows["time"].min(), rows["time"].max() + 1))
        .interpolate()
        .assign(id=track)
        .reset_index()
        for track, rows in tracks.groupby("id")
    )


def ours(table: pd.DataFrame) -> pd.DataFrame:
    return GaussianCPHD(infer(table).model).run(table).tracks()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", type=Path, help="a folder with detections.csv and truth.csv")
    parser.add_argument("--distances", type=float, nargs=3, default=[15, 20, 20])
    parser.add_argument("--radius", type=float, default=10)
    options = parser.parse_args()
    detections, rows = pd.read_csv(options.case / "detections.csv"), []
    ours(detections[detections["time"] <= detections["time"].quantile(0.3)])  # loads the kernels
    for name, run in (
        ("LapTrack", lambda table: laptrack(table, *options.distances)),
        ("cphd, no model", ours),
    ):
        tracks, seconds = bench.timed(run, detections)
        scores = score(filled(tracks), options.case / "truth.csv", link_radius=options.radius)
        rows.append([name, f"{seconds:.1f}", *(f"{scores[key]:.3f}" for key in ("edge_f1", "division_f1"))])
    bench.print_table(["tracker", "CPU s", "edge F1", "division F1"], rows)
