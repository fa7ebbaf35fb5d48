"""The `deepcam` program. Each subcommand is a module with its own `FLAGS` and a `run`.

Those modules import the library inside `run`, so that help and flag errors do not wait for JAX.
"""

import atexit
import functools
import gc
import importlib
import io
import logging
import os
import sys
import textwrap
import warnings
from collections.abc import Sequence
from types import ModuleType

from absl import flags

from deepcam_jax import __version__
from deepcam_jax.errors import InputError, describe_error, is_mendable, unknown

_EVERYDAY = ("upscale", "restore", "deconvolve", "train", "finetune", "evaluate")
COMMANDS = (*_EVERYDAY, "inspect", "export", "sweep", "models", "fetch")
_HELP = ("--help", "-h", "-help", "help")


def _module(name: str) -> ModuleType:
    return importlib.import_module(f"{__name__}.{name}")


def _overview() -> str:
    lines = [f"  {name:12}{str(_module(name).__doc__).splitlines()[0]}" for name in COMMANDS]
    return "\n".join(["usage: deepcam COMMAND [--help]", "", *lines])


def _help(module: ModuleType) -> str:
    lines = [str(module.__doc__)]
    for flag in map(module.FLAGS.__getitem__, module.FLAGS):
        text = flag.help.partition(";\n")[0] + (f" [{flag.default}]" if flag.default else "")
        label = f"  --{flag.name:15} "
        lines.append(textwrap.fill(text, 100, initial_indent=label, subsequent_indent=" " * 20))
    return "\n".join(lines)


def _parse(name: str, words: Sequence[str]) -> list[str]:
    """Sets the command's flags, and returns its other arguments."""

    def with_underscores(word: str) -> str:
        flag, equals, value = word.partition("=")
        return f"--{flag[2:].replace('-', '_')}{equals}{value}" if word.startswith("--") else word

    values = _module(name).FLAGS
    values.unparse_flags()
    try:
        arguments = values([name, *map(with_underscores, words)])[1:]
    except flags.UnrecognizedFlagError as error:
        raise unknown("flag", f"--{error.flagname}", (f"--{flag}" for flag in values)) from None
    except flags.Error as error:
        raise InputError(f"{error}; see `deepcam {name} --help`") from None
    if arguments and not getattr(_module(name), "TAKES_ARGUMENTS", False):
        raise InputError(f"unexpected argument {arguments[0]!r}; see `deepcam {name} --help`")
    return arguments


def _log_to_standard_error() -> None:
    logger = logging.getLogger("deepcam_jax")
    logger.handlers, logger.propagate = [logging.StreamHandler()], False
    logger.setLevel(logging.INFO)
    warn_once = functools.cache(lambda text: logger.warning("warning: %s", text))
    warnings.showwarning = lambda message, *args, **kwargs: warn_once(str(message))
    # These log what they then raise, which is reported in one line.
    for library in ("imagecodecs", "tifffile", "PIL", "liffile", "asyncio"):
        logging.getLogger(library).setLevel(logging.CRITICAL)


def _dispatch(words: Sequence[str]) -> int:
    if not words or words[0] in _HELP:
        print(_overview())
    elif words[0] == "--version":
        print(__version__)
    elif (name := words[0]) not in COMMANDS:
        raise unknown("command", name, COMMANDS)
    elif set(words[1:]) & set(_HELP[:3]):
        print(_help(_module(name)))
    else:
        return _module(name).run(_parse(name, words[1:])) or 0
    return 0


def main(words: Sequence[str] | None = None) -> int:
    if words is None:  # collecting garbage takes a fifth of a short command, in imports and at exit
        gc.set_threshold(100_000)
        atexit.register(gc.freeze)
    _log_to_standard_error()
    if isinstance(sys.stdout, io.TextIOWrapper):  # a code page of Windows lacks most scripts
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        return _dispatch(sys.argv[1:] if words is None else words)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except Exception as error:
        if not is_mendable(error):
            raise
        print(f"deepcam: {describe_error(error)}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("deepcam: interrupted; the same command carries on from here", file=sys.stderr)
        return 130
