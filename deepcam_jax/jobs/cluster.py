"""Runs the blocks of a job on a Dask cluster."""

import asyncio
import concurrent.futures
import contextlib
import functools
import itertools
import logging
import math
import operator
import pickle
import queue
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from deepcam_jax._parallel import share_accelerator
from deepcam_jax.errors import InputError, require
from deepcam_jax.inference.running import Map

_LOG = logging.getLogger(__name__)
SECONDS_TO_CONNECT, _MOST_SUBMITTED = 4, 10_000


def _in_a_worker(task: Callable[[int], Any], number: int) -> Any:
    share_accelerator()
    return task(number)


def _next_finished(client: Any, finished: queue.SimpleQueue[Any], patience: float) -> Any:
    """Waits for a task to end, for as long as there are workers and `patience` seconds more."""
    deadline = math.inf
    while time.monotonic() < deadline:
        with contextlib.suppress(queue.Empty):
            return finished.get(timeout=0.5)
        if client.nthreads():
            deadline = math.inf
        elif deadline == math.inf:
            _LOG.info("the scheduler has no workers; waiting up to %g s for one", patience)
            deadline = time.monotonic() + patience
    cure = "start some, and run the same command to resume"
    raise ConnectionError(f"the scheduler had no workers for {patience:g} s; {cure}")


def _map_on(
    client: Any, patience: float, task: Callable[[int], Any], numbers: Sequence[int]
) -> Iterator[tuple[int, Any]]:
    distributed = require("distributed", "--scheduler")
    # Each worker fetches the task, with its model, once. Scattered data would die with its worker.
    # As bytes, it fails like any task where deepcam is missing, and does not end the worker.
    content = pickle.dumps(functools.partial(_in_a_worker, task))
    shared, finished = client.submit(pickle.loads, content, pure=False), queue.SimpleQueue[Any]()
    waiting, pending = iter(numbers), dict[Any, int]()
    try:
        for _ in numbers:
            for number in itertools.islice(waiting, _MOST_SUBMITTED - len(pending)):
                future = client.submit(operator.call, shared, number, key=f"{shared.key}-{number}")
                pending[future] = number
                future.add_done_callback(finished.put)
            future = _next_finished(client, finished, patience)
            yield pending.pop(future), future.result()
    except distributed.KilledWorker:
        cause = "one block ended every worker that took it"
        raise ChildProcessError(f"{cause}; give them more memory, or one thread each") from None
    except (concurrent.futures.CancelledError, distributed.client.ClosedClientError):
        raise ConnectionError("the scheduler was lost; run the same command to resume") from None
    except ImportError as error:
        raise ChildProcessError(f"the workers lack {error.name}; install it there too") from None


async def _greet(distributed: Any, address: str) -> None:
    """A client waits for ever on a port that accepts it and says nothing, so this asks first."""
    options = distributed.Security().get_connection_args("client")
    async with distributed.rpc(address, connection_args=options) as scheduler:
        await asyncio.wait_for(scheduler.identity(), SECONDS_TO_CONNECT)


@contextlib.contextmanager
def cluster_map(address: str, patience: float) -> Iterator[Map]:
    """A map over a cluster. It fails once that has had no workers for `patience` seconds."""
    distributed = require("distributed", "--scheduler")  # importing it sets the level of its log
    for name in ("distributed", "distributed.client", "tornado"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    share_accelerator()
    try:
        with concurrent.futures.ThreadPoolExecutor(1) as thread:  # a notebook has a loop already
            thread.submit(asyncio.run, _greet(distributed, address)).result()
        client = distributed.Client(address, set_as_default=False)
    except Exception as error:  # each part of an address fails in its own way
        cause = "nothing answers there" if isinstance(error, OSError) else "that is no scheduler"
        cure = "give the address that `dask scheduler` prints, and for TLS set Dask's certificates"
        raise InputError(f"cannot reach the scheduler {address}: {cause}; {cure}") from None
    try:
        yield functools.partial(_map_on, client, patience)
    finally:
        with contextlib.suppress(OSError):
            client.close()
