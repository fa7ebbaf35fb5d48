"""Learn a model for each of many settings, and rank them.

usage: deepcam sweep --images DIR --out DIR --grid key=v1,v2 [--range key=low,high] [--preset ...]

A key that takes a list needs brackets in a grid: --grid 'widths=[9,32],[16,64]'.
"""

import re

from absl import flags

from deepcam_jax.commands import _common
from deepcam_jax.errors import InputError

FLAGS = flags.FlagValues()
TAKES_ARGUMENTS = True
_common.define_learning(FLAGS, preset="paper")
flags.DEFINE_multi_string("grid", [], "key=v1,v2: each combination is a member.", FLAGS)
flags.DEFINE_multi_string("range", [], "key=low,high: drawn log-uniformly.", FLAGS)
flags.DEFINE_integer("samples", 16, "How many draws from the ranges.", 1, flag_values=FLAGS)
flags.DEFINE_float("memory_gib", None, "The memory budget of each process.", flag_values=FLAGS)
flags.DEFINE_integer(
    "cpu_devices",
    None,
    "How many devices a CPU counts as. One uses every core.",
    1,
    flag_values=FLAGS,
)
flags.DEFINE_string("coordinator", None, "host:port of process 0, if not detected.", FLAGS)
flags.DEFINE_integer("processes", None, "How many processes take part.", 1, flag_values=FLAGS)
flags.DEFINE_integer("process_id", None, "Which of them this is, from 0.", 0, flag_values=FLAGS)
flags.DEFINE_float("timeout", 60, "Seconds of silence before a process is lost.", flag_values=FLAGS)


def _lists(flag: str) -> dict[str, list[str]]:
    pairs = _common.key_values(flag, getattr(FLAGS, flag)).items()
    return {key: re.findall(r"\[[^\]]*\]|[^\s,]+", values) for key, values in pairs}


def _set_up_devices() -> None:
    import jax

    from deepcam_jax.runs import hosts

    if FLAGS.cpu_devices:
        jax.config.update("jax_num_cpu_devices", FLAGS.cpu_devices)
    given = (FLAGS.coordinator, FLAGS.processes, FLAGS.process_id)
    if given == (None, None, None):
        if hosts.on_cluster():
            hosts.join(*given)
    elif None in given or FLAGS.process_id >= FLAGS.processes or ":" not in FLAGS.coordinator:
        raise InputError("give --coordinator HOST:PORT, --processes N and --process_id 0 to N-1")
    else:
        hosts.join(*given)


def run(arguments: list[str]) -> int:
    images, out = _common.required(FLAGS, "images"), _common.required(FLAGS, "out")
    changes, grid, ranges = (
        _common.recipe_changes(FLAGS, arguments),
        _lists("grid"),
        _lists("range"),
    )
    _common.cache_compilations()
    _set_up_devices()
    import jax

    from deepcam_jax import preset, sweep
    from deepcam_jax.runs.sweep_folder import table

    results = sweep(
        images,
        preset(FLAGS.preset, **changes),
        out=out,
        grid=grid,
        ranges=ranges,  # type: ignore[arg-type]
        samples=FLAGS.samples,
        memory_gib=FLAGS.memory_gib,
        timeout=FLAGS.timeout,
        progress=True,
    )
    if jax.process_index() == 0:
        rows = [row[:-1] for row in table(results)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        print("\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows))
    return int(all(result.failure for result in results))
