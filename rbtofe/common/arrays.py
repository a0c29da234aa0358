"""Names for the array types in signatures, and a quicker `np.unique`."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

type Floats = NDArray[np.floating[Any]]
type Indices = NDArray[np.integer[Any]]
type Mask = NDArray[np.bool_]


def distinct(numbers: Indices) -> Indices:
    """As `np.unique`, whose table of hashes takes far longer than sorting integers does."""
    ordered = np.sort(numbers, axis=None)
    return np.concatenate([ordered[:1], ordered[1:][ordered[1:] != ordered[:-1]]])
