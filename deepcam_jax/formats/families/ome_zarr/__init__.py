"""OME-Zarr through zarr: a folder of chunks, or for reading a zip of one."""

from deepcam_jax.formats import interface
from deepcam_jax.formats.families.ome_zarr import layout, reading, writing
from deepcam_jax.images.image import SAMPLE_TYPES

_WRITER = interface.RegionWriter(writing.create, layout.arrays, writing.stages)
_HOLDS = interface.Capacity(SAMPLE_TYPES, scientific=True)
_ZIPPED = interface.Format("zipped OME-Zarr", (".zarr.zip", ".ozx"), rb"PK\x03\x04", reading.read)
FORMATS = (
    interface.Format(layout.NAME, (".zarr",), b"", reading.read, None, _HOLDS, True, True, _WRITER),
    _ZIPPED._replace(is_ambiguous=True, takes_path=True, stand_in=".ome.zarr"),
)
