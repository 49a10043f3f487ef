"""Array types used across the numerics."""

import numpy as np
from numpy.typing import NDArray

Real = NDArray[np.float64]
Complex = NDArray[np.complex128]
Integer = NDArray[np.int64]
Mask = NDArray[np.bool_]

#: Stands in for a zero that is divided by, where what is divided vanishes with it.
TINY = 1e-300
#: The floor of an expected count. A count over it, or over its square, does not overflow.
LEAST_EXPECTED = 1e-100
