"""Take the units out of a matrix, where they may differ by more than a solver's precision."""

import numpy as np
from scipy.linalg import matrix_balance


def balance(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`matrix * units / units[:, None]` with rows and columns of like size, and those units."""
    with np.errstate(invalid="ignore"):  # SciPy casts the units to integers, though it uses them only to permute.
        balanced, (units, _) = matrix_balance(matrix, permute=False, separate=True)
    return balanced, units
