"""Runs a model on pictures and folders: what `upscale`, `restore` and `deconvolve` share."""

from absl import flags

from deepcam_jax.commands import _cache, _common
from deepcam_jax.errors import InputError, printable


def define_flags(values: flags.FlagValues) -> None:
    """Those of the commands that run a model."""
    meaning = "The output's type, such as float32. Its values keep the input's units."
    flags.DEFINE_string("dtype", None, meaning, values)
    flags.DEFINE_list("range", None, "black,white of the input, such as 0,4095.", values)
    flags.DEFINE_bool("separate_alpha", False, "Alpha is data, and hides no colour.", values)
    flags.DEFINE_bool("ensemble", False, "Average the eight flips and turns.", values)
    flags.DEFINE_bool("compare", False, "Write a detail before and after, instead.", values)
    meaning = "For JPEG (else 95), AVIF (else 90) and WebP (else lossless)."
    flags.DEFINE_integer("quality", None, meaning, 1, 100, flag_values=values)
    define_file_flags(values)


def define_file_flags(values: flags.FlagValues) -> None:
    flags.DEFINE_string(
        "format", None, "For a folder of outputs: png, tif, ome.zarr and so on.", values
    )
    _common.define_axes(values)
    flags.DEFINE_bool("overwrite", False, "Replace outputs that exist.", values)
    meaning = "The most pixels of an input that are held at once, 300 million by default. "
    meaning += "An output may have 8 times that."
    flags.DEFINE_integer("max_pixels", None, meaning, 1, flag_values=values)
    meaning = "Of an OME-Zarr output. By default it is the input's, or else 0.4."
    flags.DEFINE_enum("zarr_version", None, ["0.4", "0.5"], meaning, flag_values=values)
    flags.DEFINE_string("scheduler", None, "The tcp://HOST:PORT of a Dask cluster to use.", values)
    meaning = "The seconds, 120 by default, after which a cluster with no workers ends the job."
    flags.DEFINE_float("worker_timeout", None, meaning, 0, flag_values=values)


def run(values: flags.FlagValues, command: str, arguments: list[str]) -> int:
    """Calls `COMMAND_file`, whose arguments have the names of the flags."""
    if len(arguments) < 2 or not all(arguments):
        raise InputError(f"give an input and an output: deepcam {command} IN OUT")
    _cache.cache_compilations()
    from deepcam_jax.jobs import functions
    from deepcam_jax.jobs.many_files import FailedFilesError

    options = values.flag_values_dict()
    for name in options.keys() & {"range", "wavelength", "voxel_size"}:
        del options[name]
        options["value_range" if name == "range" else name] = _common.numbers(values, name)
    try:
        print(
            printable(
                getattr(functions, f"{command}_file")(arguments[:-1], arguments[-1], **options)
            )
        )
    except FailedFilesError as error:
        print(error.report)
        return 1
    return 0
