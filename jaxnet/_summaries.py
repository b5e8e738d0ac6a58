"""How results print, and turn into labelled tables."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np

from jaxnet._types import Numeric, Values

if TYPE_CHECKING:
    import xarray as xr

_SHOWN = 6  # entries of a batch, beyond which its range stands for it


class Summarised(eqx.Module):
    """A result that prints as a few lines. Inside a transformation, it prints as its arrays."""

    def summary_rows(self) -> Mapping[str, str]:
        """:meta private:"""
        raise NotImplementedError

    def __repr__(self) -> str:
        if not all(
            isinstance(v, np.ndarray | np.generic | float | int) or _is_known(v) or hasattr(v, "columns")
            for v in jax.tree.leaves(self)
        ):
            return eqx.tree_pformat(self)
        try:
            rows = self.summary_rows()
        except (TypeError, ValueError, IndexError, AttributeError):  # as after a tree map to other things
            return eqx.tree_pformat(self)
        width = max(map(len, rows))
        return "\n".join(
            [type(self).__name__, *(f"  {name:<{width}}  {text}" for name, text in rows.items())]
        )


def _is_known(value: object) -> bool:
    return isinstance(value, jax.Array) and not isinstance(value, jax.core.Tracer)


def numbers(values: Values, errors: Numeric | None = None) -> str:
    values = np.asarray(values)
    if values.size > _SHOWN:
        known = values[~np.isnan(values)]
        return f"{values.size} values" + (
            f" from {known.min():.4g} to {known.max():.4g}" if known.size else ""
        )
    if errors is None:
        return ", ".join(f"{value:.6g}" for value in values.flat)
    return ", ".join(f"{v:.6g} ± {e:.2g}" for v, e in zip(values.flat, np.ravel(errors), strict=True))


def counts(names: Any) -> str:
    """How often each name occurs, or the name if there is only one."""
    found = zip(*np.unique(np.asarray(names), return_counts=True), strict=True)
    return str(names) if not np.ndim(names) else ", ".join(f"{count} {name}" for name, count in found)


def dataset(
    fields: Mapping[str, tuple[tuple[str, ...], Values]],
    coordinates: Mapping[str, object],
) -> "xr.Dataset":
    """Each field is its last dimensions and its values. Those before them are `batch`, `batch_2`, ..."""
    import xarray as xr

    variables = {}
    for name, (last, given) in fields.items():
        values = np.asarray(given)
        leading = [f"batch_{k + 1}" if k else "batch" for k in range(values.ndim - len(last))]
        variables[name] = (*leading, *last), values
    return xr.Dataset(variables, coordinates)
