"""A batch of runs, as a leading axis of members on every array, and its reports of progress.

An axis of length one is shared by all members, as in broadcasting, so work on shared arrays is done
once. A lone run is a batch of one. A member that diverges turns to NaN, and holds up no other.
"""

import functools
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from deepcam_jax._parallel import host_map, on_cpu, thread_map
from deepcam_jax.errors import DivergedError

Record = dict[str, Any]  # a line of `history.jsonl`, or {"failure": why the member diverged}
Records = list[Record]  # one for each member, or one that they share


def member_count(tree: Any) -> int:
    return max(map(len, jax.tree.leaves(tree)), default=1)


def shared[Tree](tree: Tree) -> Tree:
    """The arrays of one run, as those of every member."""
    return jax.tree.map(lambda leaf: np.asarray(leaf)[None], tree)


def member[Tree](tree: Tree, index: int = 0) -> Tree:
    """The arrays of one member, on the host."""
    return jax.tree.map(lambda leaf: np.asarray(leaf)[index if len(leaf) > 1 else 0], tree)


def stacked[Tree](trees: Sequence[Tree]) -> Tree:
    """The inverse of `member`."""
    if len(trees) == 1:
        return shared(trees[0])
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def members[Tree](tree: Tree) -> list[Tree]:
    return [member(tree, index) for index in range(member_count(tree))]


def each_member[Tree](function: Callable[..., Tree], *arguments: Any) -> Tree:
    """`jax.vmap` for a NumPy function, which the host runs on each member."""

    def quietly(arrays: tuple[Any, ...]) -> Tree:
        with np.errstate(all="ignore"):  # the stage's record reports NaN
            return function(*arrays)

    return stacked(list(host_map(quietly, members(arguments))))


def is_one_cpu() -> bool:
    """If so, members take turns on its cores, and a batch of any length compiles as a lone run."""
    return on_cpu() and jax.local_device_count() == 1


@functools.partial(jax.jit, static_argnames=("function", "static", "mesh", "in_turn"))
def _compiled(
    arguments: Any, *, function: Callable[..., Any], static: Any, mesh: Mesh | None, in_turn: bool
) -> Any:
    leaves, structure = jax.tree.flatten(arguments)
    varying = {index: leaf for index, leaf in enumerate(leaves) if len(leaf) > 1}
    common = {index: leaf[0] for index, leaf in enumerate(leaves) if index not in varying}

    def for_member(varying: dict[int, Any], common: dict[int, Any]) -> Any:
        merged = [leaf for _, leaf in sorted((varying | common).items())]
        return function(*jax.tree.unflatten(structure, merged), **dict(static))

    def mapped(varying: dict[int, Any], common: dict[int, Any]) -> Any:
        if not varying:
            return jax.tree.map(lambda leaf: leaf[None], for_member(varying, common))
        if in_turn:
            return jax.lax.map(lambda arrays: for_member(arrays, common), varying)
        return jax.vmap(for_member, (0, None))(varying, common)

    if mesh is None:
        return mapped(varying, common)
    # With `shard_map`, a loop on one device never waits for the loops on the others.
    spread, whole = PartitionSpec("members"), PartitionSpec()
    specs: dict[str, Any] = {"in_specs": (spread, whole), "out_specs": spread}
    return jax.shard_map(mapped, mesh=mesh, check_vma=False, **specs)(varying, common)


def _mesh(count: int) -> Mesh | None:
    """As many of this process's devices as can take equal shares of the members."""
    devices = jax.local_devices()
    used = max(size for size in range(1, len(devices) + 1) if count % size == 0)
    return Mesh(np.array(devices[:used]), ("members",)) if used > 1 else None


def over_members[Tree](function: Callable[..., Tree], *arguments: Any, **static: Hashable) -> Tree:
    """`jax.vmap` of a JAX function, compiled and spread over the devices.

    A CPU takes members in turn: it has no idle width for a `vmap` to fill, and would round
    differently from a lone run under one.
    """
    count = member_count(arguments)
    if count > 1 and is_one_cpu():
        alone = functools.partial(over_members, function, **static)
        return each_member(lambda *arrays: member(alone(*shared(arrays))), *arguments)
    pairs, mesh = tuple(static.items()), _mesh(count)
    return _compiled(arguments, function=function, static=pairs, mesh=mesh, in_turn=on_cpu())


def over_chunks[Tree](
    function: Callable[..., Tree], fixed: Any, chunk: Callable[[int], Any], n: int, **static: Any
) -> Iterator[Tree]:
    """`over_members(function, fixed, chunk(i))` for i < n. A lone run gives each core a chunk."""
    spread: Callable[..., Iterator[Tree]] = thread_map if member_count(fixed) == 1 else map
    return spread(lambda index: over_members(function, fixed, chunk(index), **static), range(n))


class Progress(NamedTuple):
    """One report from a batch of runs."""

    records: Sequence[Records] = ()  # those made since the last report
    state: Any = None  # arrays from which the runs could resume
    result: Any = None  # in the last report, what was learned
    step: int = 0  # the steps of gradient descent so far
    interim: Any = None  # the parameters of a whole model with fewer layers than the last


Reports = Iterator[Progress]


def if_finite(record: Record, values: Any, what: str, cure: str) -> Record:
    """`record`, or a failure if `values` have NaN or infinity."""
    if all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(values)):
        return record
    return {"failure": f"{what} gave NaN or infinity; {cure}"}


def raise_failures(records: Iterable[Records]) -> None:
    for record in (record for report in records for record in report):
        if "failure" in record:
            raise DivergedError(record["failure"])


def lone_result(reports: Iterable[Progress]) -> Any:
    """Takes a lone run to its end, and keeps nothing but what it learned."""
    for report in reports:
        raise_failures(report.records)
    return member(report.result)
