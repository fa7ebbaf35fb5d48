"""A Dask cluster as the engine of a job."""

import asyncio
import concurrent.futures
import contextlib
import functools
import itertools
import logging
import operator
import pickle
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from deepcam_jax._extras import require
from deepcam_jax._parallel import share_accelerator
from deepcam_jax.errors import InputError
from deepcam_jax.jobs.resumable import Engine

_LOG = logging.getLogger(__name__)
_SECONDS_TO_CONNECT, _MOST_SUBMITTED = 4, 10_000


def _in_a_worker(task: Callable[[int], Any], number: int) -> Any:
    share_accelerator()
    return task(number)


def _on(
    client: Any, task: Callable[[int], Any], numbers: Sequence[int]
) -> Iterator[tuple[int, Any]]:
    distributed = require("distributed", "--scheduler")
    # Each worker fetches the task, with its model, once. Scattered data would die with its worker.
    # As bytes, it fails like any task where deepcam is missing, and does not end the worker.
    shared = client.submit(
        pickle.loads, pickle.dumps(functools.partial(_in_a_worker, task)), pure=False
    )
    waiting, pending = iter(numbers), {}
    finished = distributed.as_completed(loop=client.loop)

    def submit(count: int) -> None:
        for number in itertools.islice(waiting, count):
            future = client.submit(
                operator.call, shared, number, key=f"deepcam-{number}-{shared.key}"
            )
            pending[future.key] = number
            finished.add(future)

    try:
        submit(_MOST_SUBMITTED)
        for future in finished:
            yield pending.pop(future.key), future.result()
            submit(1)
    except distributed.KilledWorker:
        cause = "one block ended every worker that took it"
        raise ChildProcessError(f"{cause}; give them more memory, or one thread each") from None
    except (concurrent.futures.CancelledError, distributed.client.ClosedClientError):
        raise ConnectionError("the scheduler was lost; run the same command to resume") from None
    except ImportError as error:
        raise ChildProcessError(f"the workers lack {error.name}; install it there too") from None


async def _greet(address: str) -> None:
    """A client waits for ever on a port that accepts it and says nothing, so this asks first."""
    async with require("distributed", "--scheduler").rpc(address) as scheduler:
        await asyncio.wait_for(scheduler.identity(), _SECONDS_TO_CONNECT)


@contextlib.contextmanager
def joining(address: str) -> Iterator[Engine]:
    """The engine of the cluster that has this scheduler."""
    distributed = require("distributed", "--scheduler")
    share_accelerator()
    try:
        asyncio.run(_greet(address))
        client = distributed.Client(address, set_as_default=False)
    except Exception as error:  # each part of an address fails in its own way
        cause = "nothing answers there" if isinstance(error, OSError) else "that is no scheduler"
        cure = "give the tcp://HOST:PORT that `dask scheduler` prints"
        raise InputError(f"cannot reach the scheduler {address}: {cause}; {cure}") from None
    try:
        if not client.nthreads():
            _LOG.info("the scheduler has no workers yet, so this waits for one")
        yield functools.partial(_on, client)
    finally:
        with contextlib.suppress(OSError):
            client.close()
