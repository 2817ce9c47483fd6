"""The types of arrays, and of the pytrees that hold them."""

from dataclasses import field
from typing import Any

import numpy as np
from numpy.typing import NDArray

PyTree = Any
Floats = NDArray[np.float64]
Codes = NDArray[np.integer]


def static(**options: Any) -> Any:
    """Mark a field of a pytree dataclass as part of the program, rather than of its data."""
    return field(metadata={"static": True}, **options)
