"""A sweep's checkpoint: reading it in the first process, and telling whether a user's model has changed."""

import io
import itertools
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import multihost_utils

from jaxnet import _storage
from jaxnet._checks import by_precision
from jaxnet._models.own import OwnLaw
from jaxnet._process.process import Member

_LAW, _THEORY = "law", "theory"
# The revisions that last changed what `sites` give, `correlations` at links, and a `size` on traced
# filaments. A change raises one above all.
_FINITE, _JOINED, _TIPS = 2, 1, 3
_SHARES = np.linspace(0.01, 0.99, 29)  # of the densities and rates at which a model is probed
_LENGTHS = np.resize([0.3, 1.0, 3.7], len(_SHARES))

Table = dict[str, np.ndarray]


def probed(members: Member) -> np.ndarray:
    """What each of these laws answers the solver. Unlike source text, numbers show any edit."""

    def answers(member: Member) -> Array:
        law, x, length = member.law, jnp.asarray(_SHARES), jnp.asarray(_LENGTHS)
        rate, hop = x * law.critical_rate, 1 / (1 + length)
        found = [
            rate,
            law.exchange,
            law.backstep,
            law.speed,
            member.scale,
            law.branches(rate, rate, length)[0],
        ]
        found += [law.entry_rate(x, hop), law.exit_rate(x, hop)]
        if member.sites is not None and isinstance(law, OwnLaw):
            found += law.finite((x, jnp.roll(x, len(x) // 3), (hop, hop)), length, member.sites * length)
        return jnp.stack(jnp.broadcast_arrays(*jax.tree.leaves(found)))

    return np.asarray(jax.jit(jax.vmap(answers))(members))


def revision(table: Table, points: int, finite: bool, joined: bool, tips: bool) -> Table:
    """That of the table's oldest points. It is taken out of the table, and is to be saved with it again."""
    revised = max(_FINITE * finite, _JOINED * joined, _TIPS * tips)
    found = table.pop(_THEORY, np.full(points, 0 if table else revised, np.int8))
    if found[0] < revised:
        message = "The checkpoint has points from an earlier, less accurate theory."
        warnings.warn(
            f"{message} They are kept. To compute them anew, choose another name.", RuntimeWarning, 3
        )
    return {_THEORY: found} if revised else {}


def save(file: Path, job: str, law: np.ndarray, table: Table) -> None:
    _storage.save_arrays(file, job, {_LAW: law, **table})


def _read(file: Path, job: str, law: np.ndarray, points: int) -> Table:
    table = _storage.load_arrays(file, job)
    saved = table.pop(_LAW, None)
    if not {"solved", "converged"} <= table.keys() or {v.shape[:1] for v in table.values()} != {(points,)}:
        raise _storage.damaged(file)
    if saved is None:
        if law.size:
            message = f"{file} is from an earlier jaxnet, and knows your model by its name alone."
            warnings.warn(f"{message} If you have edited it since, choose another name.", RuntimeWarning, 4)
        return table
    rounding = by_precision(1e-10, 1e-4)  # between machines
    if saved.shape == law.shape and np.allclose(saved, law, rounding, rounding, equal_nan=True):
        return table
    names = (file.with_name(f"old-{k}-{file.name}") for k in itertools.count(1))
    kept = file.rename(next(name for name in names if not name.exists()))
    message = f"The model has changed since {file} was saved, so the sweep starts again."
    warnings.warn(f"{message} The old points are kept in {kept.name}.", RuntimeWarning, 4)
    return {}


def resume(
    checkpoint: _storage.PathLike | None, job: str, law: np.ndarray, points: int
) -> tuple[Path | None, Table]:
    """The file to save to, and what it holds. The first process alone touches it, and tells the others."""
    file, table, failure = None, {}, None
    try:
        file = _storage.checkpoint_path(checkpoint) if checkpoint and jax.process_index() == 0 else None
        if file and file.exists():
            table = _read(file, job, law, points)
    except (ValueError, OSError) as error:
        failure, table = error, {"failure": np.array(str(error))}
    if jax.process_count() > 1:
        table = _shared(table)
    if "failure" in table:
        raise failure or ValueError(str(table["failure"]))
    return file, table


def _shared(table: Table) -> Table:
    """The first process's table, in every process."""
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, **table)
    data = np.frombuffer(buffer.getvalue(), np.uint8)
    size = int(multihost_utils.broadcast_one_to_all(np.array(len(data))))
    data = multihost_utils.broadcast_one_to_all(np.resize(data, size))
    return dict(np.load(io.BytesIO(np.asarray(data, np.uint8).tobytes()), allow_pickle=False))
