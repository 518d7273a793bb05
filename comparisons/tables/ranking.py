"""The scores by which filters can be ranked."""

from typing import NamedTuple

from comparisons.study.records import LIVE_SCORES, TRACK_SCORES, Settings
from cphd.errors import InputError


class Criterion(NamedTuple):
    name: str  # in a sentence
    sign: int  # the factor that makes a lower value the better one


CRITERIA = {
    "ospa_position": Criterion("position OSPA", 1),
    "ospa_velocity": Criterion("velocity OSPA", 1),
    "gospa": Criterion("GOSPA", 1),
    "hellinger_predicted": Criterion("predicted Hellinger distance", 1),
    "hellinger_updated": Criterion("updated Hellinger distance", 1),
    "count_error_absolute": Criterion("absolute count error", 1),
    "lost_share": Criterion("share of targets lost", 1),
    "log_likelihood": Criterion("mean log-likelihood", -1),
    "ospa_tracks": Criterion("tracks' OSPA", 1),
    "edge_f1": Criterion("edge F1", -1),
    "division_f1": Criterion("division F1", -1),
    "ospa_live": Criterion("live tracks' OSPA", 1),
    "edge_f1_live": Criterion("live edge F1", -1),
    "division_f1_live": Criterion("live division F1", -1),
    "parent_f1": Criterion("parent F1", -1),
    "parent_f1_live": Criterion("live parent F1", -1),
}


def criterion(settings: Settings, rank: str | None) -> str:
    """The score that was named, if such a study has it; or else the usual one."""
    if rank is None:
        return "ospa_position" if settings.has_truth else "log_likelihood"
    if not isinstance(rank, str) or rank not in CRITERIA:
        raise InputError(f"--rank is {rank!r}. Choose among {', '.join(CRITERIA)}.")
    for lacking, needed in (
        (rank != "log_likelihood" and not settings.has_truth, "--truth"),
        (rank in TRACK_SCORES and not settings.tracks, "--tracks"),
        (rank in LIVE_SCORES and settings.lag is None, "--lag"),
    ):
        if lacking:
            raise InputError(f"--rank {rank} needs a study that was run with {needed}.")
    return rank
