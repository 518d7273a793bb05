"""The smoothed tracks of a whole run, from particles."""

from cphd.estimates.records import FilterRecord
from cphd.files.scans import DetectionSeries
from cphd.models.compiled import CompiledModel
from cphd.numerics.records import concatenate_rows
from cphd.recursion.protocol import Generator
from cphd.tracking.ids import IdAssigner
from cphd.tracking.tracks import Tracks
from smc_cphd.tracking.extraction import ParentVotes, smoothed_rows, with_ids
from smc_cphd.tracking.forward import Frame, MultiBernoulliFilter

# Past both of these, the older half of the frames is smoothed and forgotten, so memory stays bounded.
_MOST_NUMBERS = 40_000_000
_FEWEST_FRAMES = 40


def particle_tracks(
    compiled: CompiledModel, scans: DetectionSeries, records: list[FilterRecord], rng: Generator
) -> Tracks:
    """Associate and smooth by the model's own samplers and likelihood."""
    forward = MultiBernoulliFilter(compiled)
    scan_models = scans.scan_models(compiled)
    state = forward.start(scans.times[0], rng)
    frames: list[Frame] = []
    finished: list[Tracks] = []  # of each scan
    votes = ParentVotes()
    detection_count = 0
    numbers_held = 0
    for scan, record in enumerate(records):
        scan_model = scan_models[scan].with_clutter_times(record.clutter_factor)
        state, frame = forward.advance(state, scan_model, detection_count, rng)
        frames.append(frame)
        detection_count += len(scan_model.detections)
        numbers_held += frame.particles.states.size
        is_last = scan + 1 == len(scan_models)
        if is_last or (numbers_held > _MOST_NUMBERS and len(frames) >= _FEWEST_FRAMES):
            count = len(frames) if is_last else len(frames) // 2
            finished += smoothed_rows(frames, scan_models[len(finished) : scan + 1], rng, votes)[:count]
            numbers_held -= sum(frame.particles.states.size for frame in frames[:count])
            del frames[:count]

    assigner = IdAssigner()
    is_division = compiled.division is not None
    parts = [
        with_ids(rows._replace(scans=rows.scans + scan), assigner, votes, is_division)
        for scan, rows in enumerate(finished)
    ]
    return concatenate_rows(parts)
