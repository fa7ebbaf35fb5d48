"""TIFF through tifffile: photographs and scans, maps, and microscopes' stacks."""

from deepcam_jax.formats import interface
from deepcam_jax.formats.families.tiff.reading import read
from deepcam_jax.formats.families.tiff.writing import arrays, create, write
from deepcam_jax.images.image import SAMPLE_TYPES

_BLOBS = interface.unlimited("icc_profile", "exif", "xmp", "iptc", "no_data")
_HOLDS = interface.Capacity(SAMPLE_TYPES, metadata=_BLOBS, dpi=(1e-9, 1e10), scientific=True)
_SUFFIXES, _SIGNATURE = (".tif", ".tiff", ".btf"), rb"II[*+]\0(?!....CR)|MM\0[*+]"
_WRITER = interface.RegionWriter(create, arrays, lambda path, picture: ())
FORMATS = (interface.Format("TIFF", _SUFFIXES, _SIGNATURE, read, write, _HOLDS, by_region=_WRITER),)
