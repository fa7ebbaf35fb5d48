"""What learning tells its caller as it goes. The caller decides what to log, show and store."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from deepcam_jax._members import member
from deepcam_jax.errors import DivergedError

Record = dict[str, Any]  # a line of `history.jsonl`, or {"failure": why the member diverged}
Records = list[Record]  # one for each member, or one that they share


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
