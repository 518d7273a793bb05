"""Which parts of an intensity stand for the same possible target, judged by descent and not by distance.

Parts that mostly came from one detection are one hypothesis. An earlier hypothesis's missed parts join its
best detection if that outweighs them; otherwise together they are a hypothesis of their own. Without this,
the missed weight that the CPHD leaves beside each detected target would rival targets that were missed.
"""

from typing import NamedTuple

import numpy as np

from cphd.numerics.arrays import Bools, Floats, Ints
from cphd.numerics.kernel import kernel
from cphd.recursion.protocol import Branches


class Hypotheses(NamedTuple):
    homes: Ints  # (parts,), the hypothesis of each
    weights: Floats  # (hypotheses,)
    informs: Bools  # (parts,): a missed part knows less than the detection that it joins


@kernel
def renamed(indices: Ints, names: Ints) -> Ints:
    """names[indices], with -1 kept as -1."""
    result = np.empty(len(indices), np.int64)
    for k in range(len(indices)):
        result[k] = names[indices[k]] if indices[k] >= 0 else -1
    return result


@kernel
def gather(earlier: int, weights: Floats, branches: Branches) -> Hypotheses:
    """Of parts with these weights. The branches' ancestors are hypotheses, below `earlier`."""
    ancestors, spawned, detections, parts, flows = branches
    main, heaviest, seen = np.zeros(len(weights), np.int64), np.zeros(len(weights)), 0
    for k in range(len(flows)):
        seen = max(seen, detections[k] + 1)
        if parts[k] >= 0 and flows[k] >= heaviest[parts[k]]:
            main[parts[k]], heaviest[parts[k]] = k, flows[k]

    # Here hypotheses are numbered from 1, and 0 is none yet.
    homes, of_detection, count = np.zeros(len(weights), np.int64), np.zeros(seen, np.int64), 0
    of_ancestor, current = np.zeros(earlier, np.int64), np.zeros(earlier, np.int64)
    missed, best, running = np.zeros(earlier), np.zeros(earlier), np.zeros(earlier)
    for part in range(len(weights)):
        z, ancestor = detections[main[part]], ancestors[main[part]]
        if z >= 0:
            if not of_detection[z]:
                count += 1
                of_detection[z] = count
            homes[part] = of_detection[z]
        elif ancestor >= 0:
            missed[ancestor] += weights[part]
    for k in range(len(flows)):
        ancestor, home = ancestors[k], homes[parts[k]] if parts[k] >= 0 else 0
        if ancestor >= 0 and home and detections[k] >= 0 and not spawned[k]:
            running[ancestor] = flows[k] + (running[ancestor] if current[ancestor] == home else 0.0)
            current[ancestor] = home
            if running[ancestor] > max(best[ancestor], missed[ancestor]):
                best[ancestor], of_ancestor[ancestor] = running[ancestor], home

    detected = count
    totals, informs = np.zeros(len(weights)), np.ones(len(weights), np.bool_)
    for part in range(len(weights)):
        ancestor = ancestors[main[part]]
        if not homes[part]:
            if ancestor >= 0 and of_ancestor[ancestor]:
                homes[part], informs[part] = of_ancestor[ancestor], of_ancestor[ancestor] > detected
            else:
                count += 1
                homes[part] = count
                if ancestor >= 0:
                    of_ancestor[ancestor] = count
        homes[part] -= 1
        totals[homes[part]] += weights[part]
    return Hypotheses(homes, totals[:count], informs)
