"""Names for the array types."""

import numpy as np
from numpy.typing import NDArray

Index = int | np.integer  # kernels use unsigned indices too
Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
