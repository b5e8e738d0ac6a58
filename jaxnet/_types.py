"""The types of numbers. Known ones mostly stay in NumPy, which compiles nothing.

Code that JAX compiles says `Array`, which is what it finds once traced, whatever number it was given.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from jax import Array

T = TypeVar("T")
if TYPE_CHECKING:  # NumPy's scalars do all that arrays without axes do, though its stubs do not say so
    Values = Array | np.ndarray
else:
    Values = Array | np.ndarray | np.generic
"""An array of either library."""
Reals = TypeVar("Reals", np.ndarray, Array)
"""The same, where a result is of the library that was given."""
Numeric = Values | float
"""An array, or a number of Python's."""
Flags = Values | np.bool_ | bool
Numbers = Numeric | Sequence[float]
"""What users may give for an array."""
Key = Array | int
"""A JAX key, or the seed of one."""
Options = dict[str, Any]
"""Keywords to pass on, or what users have set, by name."""


def not_none(value: T | None) -> T:
    """For a part that may be absent, where the caller knows that it is not."""
    assert value is not None
    return value
