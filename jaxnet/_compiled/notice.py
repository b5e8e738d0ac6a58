"""Tells someone at a terminal why nothing seems to happen."""

import contextlib
import sys
import threading
from collections.abc import Iterator

from jaxnet._compiled import cache

PATIENCE = 2.0  # seconds, after which a silent program seems stuck


@contextlib.contextmanager
def compiling(what: str) -> Iterator[None]:
    def tell() -> None:
        later = (
            "Later runs will reuse it." if cache.is_on() else "jaxnet.use_cache() keeps it for later runs."
        )
        print(f"Compiling {what}, once for this size. {later}", file=sys.stderr, flush=True)

    timer = threading.Timer(PATIENCE, tell)
    if getattr(sys.stderr, "isatty", bool)():
        timer.start()
    try:
        yield
    finally:
        timer.cancel()
