"""With CHECK_TYPES=1, each call inside jaxnet is checked against its annotations, shapes included."""

import re

import jax
import numpy as np
from beartype import BeartypeConf, FrozenDict, beartype


class WrongType(UserWarning):
    """`make test` makes this an error."""


# JAX takes NumPy's arrays and Python's numbers for its own, as Python takes an int for a float.
_STANDS_FOR = {
    jax.Array: jax.Array | np.ndarray | np.generic | float | int,
    np.ndarray: np.ndarray | np.generic,
    float: float | int | np.number,
    int: int | np.integer,
    bool: bool | np.bool_,
}
_checked = beartype(
    conf=BeartypeConf(hint_overrides=FrozenDict(_STANDS_FOR), violation_type=WrongType, is_random=False)
)


def checked(function):
    """But for `Self`, and for names that are imported for the type checker alone."""
    hints = function.__annotations__.items()
    function.__annotations__ = {k: v for k, v in hints if not re.search(r"\bSelf\b|ForwardRef|^'", repr(v))}
    return _checked(function)
