"""Formats that are known and not read, so that their files are named rather than passed over."""

from typing import BinaryIO

from deepcam_jax.formats import interface
from deepcam_jax.formats.picture import Picture


def raw_sensor_data() -> interface.UnsupportedError:
    return interface.UnsupportedError("raw sensor data", "develop it to a TIFF first")


def _refused(
    name: str, suffixes: str, signature: bytes = b"", is_ambiguous: bool = False
) -> interface.Format:
    def read(file: BinaryIO, max_pixels: int) -> Picture:
        raise raw_sensor_data() if "raw" in name else interface.UnsupportedError(name)

    endings = tuple(f".{suffix}" for suffix in suffixes.split())
    is_ambiguous = is_ambiguous or not signature
    return interface.Format(name, endings, signature, read, is_ambiguous=is_ambiguous)


_RAW = rb"II\*\0....CR|IIR[OS]|MMOR|IIU\0|FUJIFILMCCD|....ftypcrx |FOVb|II\x1a\0\0\0HEAPCCDR"
FORMATS = (
    _refused("camera raw", "cr2 cr3 crw orf rw2 raf x3f", _RAW),
    _refused("camera raw in a TIFF", "nef nrw arw srf sr2 pef srw 3fr iiq", b"II|MM", True),
    _refused("JPEG 2000", "jp2 j2k jpx jpf", rb"\0\0\0\x0cjP  |\xff\x4f\xff\x51"),
    _refused("JPEG-LS", "jls", rb"\xff\xd8\xff(?:\xf7|\xe8..SPIFF)"),
    _refused("HDF5 or Imaris", "h5 hdf5 hdf ims emd"),
    _refused("NIfTI", "nii nii.gz"),
    _refused("compressed MRC", "map.gz mrc.gz map.bz2 mrc.bz2"),
    _refused("JPEG XR", "jxr wdp", rb"II\xbc"),
    _refused("OpenEXR", "exr", rb"v/1\x01"),
    _refused("Radiance HDR", "rgbe", rb"#\?(?:RADIANCE|RGBE)"),
    _refused("PAM or PFM", "pam pfm", rb"P7\nWIDTH|P[fF]\s+\d+\s+\d+\s"),
    _refused("Photoshop's PSD", "psd psb", rb"8BPS\0"),
    _refused("GIMP's XCF", "xcf", rb"gimp xcf"),
    _refused("FITS", "fits fts", rb"SIMPLE  ="),
    _refused("DICOM", "dcm", rb".{128}DICM"),
    _refused("a microscope maker's own format", "oib oif oir vsi dm3 dm4 ser zvi"),
    _refused("an uncommon format", "cur icns sgi ras xbm xpm ktx ktx2 dcx"),
)
SUFFIXES = {suffix for kind in FORMATS for suffix in kind.suffixes}
