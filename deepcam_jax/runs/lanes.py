"""How one run reaches the devices: alone, or in one batch with the other members of a sweep.

Learning alternates between compiled steps and float64 algebra on the host, so it cannot be mapped
as a whole. It is written for one run instead, and makes each compiled call through a `Lane`. In a
sweep each member runs that same code on a thread, and their calls meet and become one.
"""

import functools
import threading
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from deepcam_jax._parallel import thread_map

Result = TypeVar("Result")


class Lane:
    """A run on its own."""

    def call(self, function: Callable[..., Result], *arrays: Any, **static: Hashable) -> Result:
        """Calls a jitted function."""
        return function(*arrays, **static)

    def share(self, make: Callable[[], Result]) -> Result:
        """Host work whose result is the same for every member, and so is done once."""
        return make()

    def map(
        self,
        function: Callable[..., Result],
        own: Any,
        shared: Iterable[Callable[[], Any]],
        **static: Hashable,
    ) -> Iterator[Result]:
        """`function(own, make())` for each `make` of `shared`, in order."""
        return thread_map(lambda make: function(own, make(), **static), shared)


def _lanes_at_once(mesh: Mesh) -> bool:
    """A CPU core has no idle width for a `vmap` to fill, and rounds differently under one."""
    return mesh.devices.flat[0].platform != "cpu"


def _in_turn(function: Callable[..., Any], axes: tuple[int | None, ...]) -> Callable[..., Any]:
    """`jax.vmap` as a compiled loop."""

    def mapped(*arguments: Any) -> Any:
        def one(own: list[Any]) -> Any:
            return function(
                *(x if axis == 0 else y for x, y, axis in zip(own, arguments, axes, strict=True))
            )

        return jax.lax.map(
            one, [x if axis == 0 else None for x, axis in zip(arguments, axes, strict=True)]
        )

    return mapped


@functools.cache
def _batched(
    function: Callable[..., Any],
    axes: tuple[int | None, ...],
    static: Any,
    mesh: Mesh,
    at_once: bool,
) -> Callable[..., Any]:
    bound = functools.partial(function, **dict(static))
    mapped = jax.vmap(bound, axes) if at_once else _in_turn(bound, axes)
    specs = tuple(PartitionSpec() if axis is None else PartitionSpec("members") for axis in axes)
    # With `shard_map`, a loop on one device never waits for the loops on the others.
    sharded = jax.shard_map(
        mapped, mesh=mesh, in_specs=specs, out_specs=PartitionSpec("members"), check_vma=False
    )
    return jax.jit(sharded)


def call_together(
    function: Callable[..., Result],
    calls: Sequence[tuple[Any, ...]],
    static: dict[str, Hashable],
    mesh: Mesh,
    size: int,
) -> list[Result]:
    """One call for all, padded to `size`. An argument that they all share is sent once."""
    columns = list(zip(*calls, *[calls[0]] * (size - len(calls)), strict=True))
    is_shared = [len(calls) > 1 and all(x is column[0] for x in column) for column in columns]
    if all(is_shared):
        return [jax.device_get(function(*calls[0], **static))] * len(calls)
    arguments = [
        jax.device_put(column[0], NamedSharding(mesh, PartitionSpec()))
        if shared
        else jax.device_put(
            jax.tree.map(lambda *leaves: np.stack(leaves), *column),
            NamedSharding(mesh, PartitionSpec("members")),
        )
        for column, shared in zip(columns, is_shared, strict=True)
    ]
    axes = tuple(None if shared else 0 for shared in is_shared)
    batched = _batched(function, axes, tuple(static.items()), mesh, _lanes_at_once(mesh))
    results = jax.device_get(batched(*arguments))
    return [jax.tree.map(lambda leaf, i=i: leaf[i], results) for i in range(len(calls))]


class _Meeting:
    """Holds each member until all that still run have come, and then serves them together."""

    def __init__(self, count: int) -> None:
        self._changed = threading.Condition()
        self._running = count
        self._requests: dict[int, Any] = {}
        self._answers: dict[int, Any] = {}
        self.error: BaseException | None = None

    def attend(self, member: int, request: Any, serve: Callable[[list[Any]], list[Any]]) -> Any:
        with self._changed:
            self._requests[member] = request
            while member not in self._answers and self.error is None:
                if len(self._requests) < self._running:
                    self._changed.wait()
                    continue
                members = sorted(self._requests)
                try:
                    answers = serve([self._requests.pop(one) for one in members])
                except Exception as error:
                    answers = [error] * len(members)
                self._answers.update(zip(members, answers, strict=True))
                self._changed.notify_all()
            answer = self.error or self._answers.pop(member)
            if isinstance(answer, BaseException):
                raise answer
            return answer

    def leave(self, error: BaseException | None) -> None:
        with self._changed:
            self._running -= 1
            self.error = self.error or error
            self._changed.notify_all()


class _MemberLane(Lane):
    def __init__(self, meeting: _Meeting, member: int, mesh: Mesh, size: int) -> None:
        self._attend = functools.partial(meeting.attend, member)
        self._mesh, self._size = mesh, size

    def call(self, function: Callable[..., Result], *arrays: Any, **static: Hashable) -> Result:
        return self._attend(
            arrays, lambda calls: call_together(function, calls, static, self._mesh, self._size)
        )

    def share(self, make: Callable[[], Result]) -> Result:
        return self._attend(None, lambda members: [make()] * len(members))

    def map(
        self,
        function: Callable[..., Result],
        own: Any,
        shared: Iterable[Callable[[], Any]],
        **static: Hashable,
    ) -> Iterator[Result]:
        return (self.call(function, own, self.share(make), **static) for make in shared)


def run_together(
    runs: Sequence[Callable[[Lane], None]],
    devices: Sequence[Any],
    size: int,
    poll: Callable[[], object],
) -> None:
    """Runs members that make the same sequence of calls. Any of them may return early.

    `size` is the length of the `vmap`: a multiple of the device count, and at least `len(runs)`.
    `poll` is called every second. An exception there or in a member ends them all, and is raised.
    """
    mesh, meeting = Mesh(np.array(devices), ("members",)), _Meeting(len(runs))

    def run(member: int) -> None:
        try:
            runs[member](_MemberLane(meeting, member, mesh, size))
        except BaseException as error:
            meeting.leave(error)
        else:
            meeting.leave(None)

    threads = [threading.Thread(target=run, args=(member,)) for member in range(len(runs))]
    for thread in threads:
        thread.start()
    try:
        for thread in threads:
            while thread.is_alive():
                poll()
                thread.join(1)
    except BaseException as interruption:
        meeting.leave(interruption)
    for thread in threads:
        thread.join()
    if meeting.error is not None:
        raise meeting.error
