"""Merging the doubtful tracks that stand for one target, as the measurement-oriented filter does.

Where a new target's first detection is in doubt, each candidate opens a track. The multi-Bernoulli filter
takes them to be independent, so they go on sharing the target's detections, and none may ever become likely.
Yet tracks that need the same detection exclude each other. As one track, whose probability is their sum, they
are soon confirmed (Williams, 2015).
"""

import numpy as np

from cphd.numerics.arrays import Floats, Ints
from cphd.numerics.association import NO_TRACK
from cphd.tracking.tracks import MISS

_DOUBTFUL = 0.5  # a likelier track outdoes its rivals by itself


def merged_owners(owners: Ints, detections: Ints, masses: Floats) -> Ints:
    """The key of each group's track, once merged tracks have taken that of the likeliest among them.

    All arrays are (groups,). Doubtful tracks merge if one detection holds most of the mass of each.
    """
    keys, track_of = np.unique(owners, return_inverse=True)
    existence = np.bincount(track_of, masses, len(keys))
    is_doubtful = (existence < _DOUBTFUL) & (keys != NO_TRACK)
    groups = np.flatnonzero(is_doubtful[track_of] & (detections != MISS))
    links, link_of = np.unique([detections[groups], track_of[groups]], axis=1, return_inverse=True)
    link_detections, link_tracks = links
    is_needed = np.bincount(link_of.ravel(), masses[groups], len(link_tracks)) > existence[link_tracks] / 2

    tracks = link_tracks[is_needed]
    likeliest_first = np.argsort(-existence[tracks], kind="stable")
    tracks = tracks[likeliest_first]
    needed = link_detections[is_needed][likeliest_first]
    _, likeliest, set_of = np.unique(needed, return_index=True, return_inverse=True)
    is_one_target = (np.bincount(set_of, existence[tracks]) <= 1)[set_of]

    merged_keys = keys.copy()
    merged_keys[tracks[is_one_target]] = keys[tracks[likeliest[set_of[is_one_target]]]]
    return merged_keys[track_of]
