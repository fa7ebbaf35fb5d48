"""Spreads tiles over the machine.

XLA parallelises poorly inside the small operations of a tile that fits the cache, so on a CPU each
tile is a call of its own, on a thread of its own. An accelerator takes many tiles in one call.
"""

import collections
import contextlib
import functools
import itertools
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager

import jax
import threadpoolctl

_THREAD_NAME = "deepcam-core"
BAND_VALUES = 2**17


def on_cpu() -> bool:
    """Whether to take the paths that suit a CPU. The variable lets one test the others on it."""
    return jax.default_backend() == "cpu" and not os.environ.get("DEEPCAM_AS_ACCELERATOR")


def share_accelerator() -> None:
    """For one of several processes. Unless it has been given a share, it takes memory as needed.

    Left to itself, JAX takes three quarters of a GPU's when it starts.
    """
    if not {"XLA_CLIENT_MEM_FRACTION", "XLA_PYTHON_CLIENT_MEM_FRACTION"} & os.environ.keys():
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def core_count() -> int:
    """The cores to use. Each holds a tile's working memory, so their number is capped."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, 8)


def free_cores() -> int:
    """The cores that `host_map` would use: only this one, from inside another `host_map`."""
    return 1 if threading.current_thread().name.startswith(_THREAD_NAME) else core_count()


def serial_blas() -> AbstractContextManager[object]:
    """Within this, BLAS uses one thread. Its idle ones spin, and would starve XLA's."""
    return threadpoolctl.threadpool_limits(1, user_api="blas")


@functools.cache
def _first_libraries() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController()


@contextlib.contextmanager
def serial_numpy() -> Iterator[None]:
    """As `serial_blas`, for short calls: it looks for the libraries only once."""
    with _first_libraries().limit(limits=1, user_api="blas"):
        yield


@functools.cache
def _threads() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(core_count(), thread_name_prefix=_THREAD_NAME)


def host_map[Item, Result](
    function: Callable[[Item], Result], items: Sequence[Item]
) -> Iterator[Result]:
    """`function` of each item, in order, on all cores and with few results in flight."""
    if min(free_cores(), len(items)) <= 1:
        yield from map(function, items)
        return
    pending: collections.deque[Future[Result]] = collections.deque()
    for item in items:
        pending.append(_threads().submit(lambda x: jax.block_until_ready(function(x)), item))
        if len(pending) >= 2 * core_count():
            yield pending.popleft().result()
    while pending:
        yield pending.popleft().result()


def prefetched[Item, Result](
    function: Callable[[Item], Result], items: Iterable[Item]
) -> Iterator[Result]:
    """`function` of each item. The next is worked out in the background, while one is in use."""
    with ThreadPoolExecutor(1, thread_name_prefix=_THREAD_NAME if on_cpu() else "") as thread:
        futures = (thread.submit(function, item) for item in items)
        for future, _ in itertools.pairwise(itertools.chain(futures, [Future[Result]()])):
            yield future.result()


def row_bands(rows: int, row_size: int) -> list[slice]:
    """Runs of rows that fit the cache, on which NumPy is about twice as fast."""
    step = max(BAND_VALUES // row_size, 16)
    return [slice(top, top + step) for top in range(0, rows, step)]


def thread_map[Item, Result](
    function: Callable[[Item], Result], items: Iterable[Item]
) -> Iterator[Result]:
    """As `host_map`, for compiled calls. An accelerator queues them, and needs no threads."""
    return host_map(function, list(items)) if on_cpu() else map(function, items)
