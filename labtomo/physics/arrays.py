"""Array types used across the numerics."""

import numpy as np
from numpy.typing import NDArray

Real = NDArray[np.float64]
Complex = NDArray[np.complex128]
Integer = NDArray[np.int64]

#: Stands in for a zero that is divided by.
TINY = 1e-300
