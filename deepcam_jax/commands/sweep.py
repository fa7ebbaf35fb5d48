"""Learn or fine-tune a model for each of many settings, and rank them.

usage: deepcam sweep --images DIR --out DIR --grid key=v1,v2 [--range key=low,high] [--preset ...]
       deepcam sweep --model M --preset adapt --images DIR --out DIR --grid key=v1,v2

A key that takes a list needs brackets in a grid: --grid 'widths=[9,32],[16,64]'.
"""

import os
import re
from typing import Any

from absl import flags

from deepcam_jax.commands import _common
from deepcam_jax.errors import InputError

FLAGS = flags.FlagValues()
TAKES_ARGUMENTS = True
_common.define_learning(FLAGS, preset="paper")
flags.DEFINE_string("model", None, "The model to fine-tune. The preset is then adapt.", FLAGS)
flags.DEFINE_multi_string("grid", [], "key=v1,v2: each combination is a member.", FLAGS)
flags.DEFINE_multi_string("range", [], "key=low,high: drawn log-uniformly.", FLAGS)
flags.DEFINE_integer("samples", 16, "How many draws from the ranges.", 1, flag_values=FLAGS)
flags.DEFINE_float("memory_gib", None, "The memory budget of each process.", flag_values=FLAGS)
_DEVICES = "How many devices a CPU counts as. One uses every core."
flags.DEFINE_integer("cpu_devices", None, _DEVICES, 1, flag_values=FLAGS)
flags.DEFINE_string("coordinator", None, "host:port of process 0, if not detected.", FLAGS)
flags.DEFINE_integer("processes", None, "How many take part; 1 runs alone.", 1, flag_values=FLAGS)
flags.DEFINE_integer("process_id", None, "Which of them this is, from 0.", 0, flag_values=FLAGS)
flags.DEFINE_float("timeout", 60, "Seconds of silence before a process is lost.", flag_values=FLAGS)


def _lists(flag: str) -> dict[str, list[str]]:
    pairs = _common.key_values(flag, getattr(FLAGS, flag)).items()
    return {key: re.findall(r"\[[^\]]*\]|[^\s,]+", values) for key, values in pairs}


def _set_up_devices() -> None:
    import jax

    from deepcam_jax.runs import hosts

    os.environ.update(hosts.memory_share(os.environ))
    if FLAGS.cpu_devices:
        jax.config.update("jax_num_cpu_devices", FLAGS.cpu_devices)
    if not FLAGS.timeout > 0:
        raise InputError("--timeout must be above zero")
    given = (FLAGS.coordinator, FLAGS.processes, FLAGS.process_id)
    if given == (None, None, None):
        hosts.take_own_devices(FLAGS.timeout)
    elif FLAGS.processes == 1 and not FLAGS.process_id:
        os.environ.pop("SLURM_STEP_NUM_TASKS", None)
    elif None in given or FLAGS.process_id >= FLAGS.processes:
        raise InputError("give --coordinator HOST:PORT, --processes N and --process_id 0 to N-1")
    else:
        hosts.join(*given, FLAGS.timeout)


def _print_table(rows: list[list[str]]) -> None:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    print("\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows))


def run(arguments: list[str]) -> int:
    options: dict[str, Any] = {"grid": _lists("grid"), "ranges": _lists("range")}
    options |= {key: FLAGS[key].value for key in ("out", "samples", "memory_gib", "timeout")}
    _common.required(FLAGS, "images")
    _common.required(FLAGS, "out")
    _set_up_devices()  # before the pairs are read, which starts JAX
    swept = [*options["grid"], *options["ranges"]]
    recipe, model, corpus = _common.what_to_learn(FLAGS, "sweep", arguments, swept)
    from deepcam_jax import sweep
    from deepcam_jax.runs.hosts import rank
    from deepcam_jax.runs.sweep_folder import by_setting, summary, table

    results = sweep(corpus, recipe, model=model, progress=True, **options)
    if rank().number == 0:
        _print_table([row[:-1] for row in table(results)])
        if len(settings := by_setting(results)) < len(results):
            print()
            _print_table(summary(settings))
    return int(all(result.failure for result in results))
