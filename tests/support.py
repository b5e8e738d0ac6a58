"""Small networks and helpers that several test files share, so that compilations are shared too."""

import contextlib
import signal

import jax
import numpy as np

import jaxnet as jn

RING = jn.graphs.ring(2)
CROSS = [[(0, 0), (4, 0)], [(1, -1), (1, 2)]]
REGULAR = jn.graphs.random_regular(20, c=3)
IRREGULAR = jn.graphs.erdos_renyi(40, 2.5, seed=1)


def differences(function, x, step=1e-6):
    """Central differences, with the axis of `x` last."""
    x = np.asarray(x, float)
    return np.stack([(function(x + e) - function(x - e)) / (2 * step) for e in step * np.eye(len(x))], -1)


@contextlib.contextmanager
def compilations():
    """A list that grows by one for each function lowered inside the block."""
    seen = []

    def listen(event, *_, **__):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def interrupt(monkeypatch, stream, at):
    """Ctrl-C, as this class of stream begins the call with that number."""
    advance = stream.advance

    def interrupted(self, number, call):
        if number == at:
            signal.raise_signal(signal.SIGINT)
        return advance(self, number, call)

    monkeypatch.setattr(stream, "advance", interrupted)
