"""Deconvolve a frame or a stack, with no number of iterations to choose.

usage: deepcam deconvolve IN... OUT --psf FILE
       deepcam deconvolve IN... OUT --na 1.4 --wavelength 520 [--immersion 1.518] [--confocal]

The output is float32. Files and folders are handled as by `deepcam upscale`.
"""

from absl import flags

from deepcam_jax.commands import _pictures

FLAGS = flags.FlagValues()
TAKES_ARGUMENTS = True
flags.DEFINE_multi_string("psf", None, "A point-spread function; repeat for each channel.", FLAGS)
flags.DEFINE_float("na", None, "The objective's numerical aperture.", flag_values=FLAGS)
flags.DEFINE_list("wavelength", None, "Of the emission in nm: one, or one for each channel.", FLAGS)
flags.DEFINE_float("immersion", 1.518, "Its index: 1 in air, 1.33 in water.", flag_values=FLAGS)
flags.DEFINE_bool("confocal", False, "With a pinhole of one Airy unit, and not widefield.", FLAGS)
flags.DEFINE_list("voxel_size", None, "Z,Y,X in µm, if the file does not say.", FLAGS)
flags.DEFINE_bool("check", False, "Also draw what was removed, as OUT.check.png.", FLAGS)
_pictures.define_file_flags(FLAGS)


def run(arguments: list[str]) -> int:
    return _pictures.run(FLAGS, "deconvolve", arguments)
