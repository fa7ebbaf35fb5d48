"""TIFF through tifffile: photographs and scans, maps, and microscopes' stacks."""

from deepcam_jax.formats import interface
from deepcam_jax.formats.families.tiff.reading import count_slices, read
from deepcam_jax.formats.families.tiff.writing import write
from deepcam_jax.images.arrays import INTEGER_TYPES

_HOLDS = interface.Capacity(
    (*INTEGER_TYPES, "float16", "float32", "float64"),
    metadata=interface.unlimited("icc_profile", "exif", "xmp", "iptc"),
    dpi=(1e-9, 1e10),
    data=True,
)
_SUFFIXES = (".tif", ".tiff", ".btf")
_SIGNATURE = rb"II[*+]\0(?!....CR)|MM\0[*+]"
FORMATS = (
    interface.Format("TIFF", _SUFFIXES, _SIGNATURE, read, write, _HOLDS, count_slices=count_slices),
)
