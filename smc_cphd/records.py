"""The arrays that pass between the stages of a scan.

States are stored as (d, n), so that every loop runs along particles and vectorises in any dimension.
"""

from collections.abc import Sequence
from typing import NamedTuple

from cphd.numerics.arrays import Bools, Floats, Ints, Matrices, Matrix
from cphd.numerics.gating import Pairs


class Particles(NamedTuple):
    """The posterior. A group is the particles of one detection, or the missed ones of one earlier group."""

    weights: Floats  # (n,)
    states: Floats  # (d, n)
    groups: Ints  # (groups + 1,), where each starts


class Propagated(NamedTuple):
    """Every particle under every transition."""

    weights: Matrix  # (transitions, n)
    states: Matrices  # (transitions, d, n): the means, unless a sampler drew the states
    noises: Matrices  # (transitions, d, d), still to come unless a sampler drew the states
    is_sampled: Bools  # (transitions,)
    is_daughter: Bools  # (transitions,)


class BirthSamples(NamedTuple):
    """Gaussian births, each spread over some equally weighted centres."""

    weights: Floats  # (births,)
    centres: Matrices  # (births, d, each)
    covariances: Matrices  # (births, d, d), about each centre


class Sources(NamedTuple):
    """The prediction: the sum of weights[i] N(centres[:, i], the covariance of i's cloud).

    Noise is not drawn until the scan is known. A cloud is one Gaussian birth, or one group under one
    transition, which regularisation may cut into several. A family is all the clouds of one group.
    """

    weights: Floats  # (n,)
    centres: Matrix  # (d, n)
    clouds: Ints  # (clouds + 1,), where each starts
    covariances: Matrices  # (clouds, d, d)
    ancestors: Ints  # (clouds,), the group that each came from, or -1
    transitions: Ints  # (clouds,), the one that each took, or -1 for a birth
    spawned: Bools  # (clouds,)
    families: Ints  # (families + 1,), where each starts among the sources
    limits: Matrices  # (clouds, 2, d), the least and the most that may be drawn; no rows if there are none


class Draw(NamedTuple):
    """The sources chosen for the posterior's particles, group by group."""

    groups: Ints  # (groups + 1,)
    detections: Ints  # (groups,), -1 for a miss
    log_masses: Floats  # (groups,), before the cardinality's factors
    weights: Floats  # (n,), summing to 1 in each group
    sources: Ints  # (n,), or NEWBORN
    clouds: Ints  # (n,), or NEWBORN
    shares: Floats  # (n,), the chance that its source had in its group


class Linearisation(NamedTuple):
    """The sensor's value at each source, and its slope in patches: each cloud, then any single sources."""

    expected: Matrix  # (m, sources)
    jacobians: Matrices  # (patches, m, d), or one for all
    noises: Matrices  # (patches, m, m), or one for all
    innovations: Matrices  # (patches, m, m)
    crosses: Matrices  # (patches, m, d)


class CloudLinearisation(NamedTuple):
    """The sensor across each cloud."""

    linear: Linearisation
    spreads: Floats  # (clouds, m, m), the mean covariance of a source's detection
    curved: Bools  # (clouds,), where one slope does not serve all the sources
    columns: Sequence[int]  # of the state, that the sensor reads


class Pairing(NamedTuple):
    """A scan's sources against its detections, before any particle is drawn."""

    sources: Sources
    by_cloud: CloudLinearisation
    detection_probability: float | Floats  # as assumed for each source
    pairs: Pairs
