"""Names for the array types."""

from typing import Annotated

import numpy as np
from numpy.typing import NDArray

Index = int | np.integer  # kernels use unsigned indices too
Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]

# Kernels are compiled ahead for the types in their annotations. There the names above have one axis.
Matrix = Annotated[Floats, 2]
Matrices = Annotated[Floats, 3]
