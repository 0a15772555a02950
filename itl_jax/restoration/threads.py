"""BLAS on one thread: the products are small, and idle threads spin on cores that XLA needs."""

import contextlib
import threading
from collections.abc import Iterator

from threadpoolctl import threadpool_limits

# The limit holds for the whole process, so the first caller sets it and the last lifts it.
_lock, _limit, _callers = threading.Lock(), contextlib.ExitStack(), set[object]()


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    caller = object()
    with _lock:
        if not _callers:
            _limit.enter_context(threadpool_limits(1, "blas"))
        _callers.add(caller)
    try:
        yield
    finally:
        with _lock:
            _callers.remove(caller)
            if not _callers:
                _limit.close()
