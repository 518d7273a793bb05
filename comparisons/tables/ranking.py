"""The scores by which filters can be ranked."""

from comparisons.study.records import LIVE_SCORES, TRACK_SCORES, Settings
from cphd.errors import InputError

# Each with its name in a sentence, and the factor that makes a lower value the better one.
CRITERIA = {
    "ospa_position": ("position OSPA", 1),
    "ospa_velocity": ("velocity OSPA", 1),
    "gospa": ("GOSPA", 1),
    "hellinger_predicted": ("predicted Hellinger distance", 1),
    "hellinger_updated": ("updated Hellinger distance", 1),
    "count_error_absolute": ("absolute count error", 1),
    "lost_share": ("share of targets lost", 1),
    "log_likelihood": ("mean log-likelihood", -1),
    "ospa_tracks": ("tracks' OSPA", 1),
    "edge_f1": ("edge F1", -1),
    "division_f1": ("division F1", -1),
    "ospa_live": ("live tracks' OSPA", 1),
    "edge_f1_live": ("live edge F1", -1),
    "division_f1_live": ("live division F1", -1),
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
