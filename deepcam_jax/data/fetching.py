"""Downloads the standard data sets. A set appears whole and checksummed, or not at all."""

import urllib.parse
from pathlib import Path

import pooch
import requests
from tqdm import tqdm

from deepcam_jax.data.datasets import DATA_SETS
from deepcam_jax.errors import InputError, unknown

_HOST = "https://raw.githubusercontent.com/"
_SRCNN = _HOST + "tegg89/SRCNN-Tensorflow/78be1a24697935fc39a3a8cf59a6632264afade7"
_DNCNN = _HOST + "cszn/DnCNN/e93b27812d3ff523a3a79d19e5e50d233d7a8d0a"
_CORPUS = _HOST + "imazen/codec-corpus/55decfe826d350815e3af3b5ac69b882fb2943d3"
_POLYU = _HOST + "csjunxu/PolyU-Real-World-Noisy-Images-Dataset/"
_POLYU += "3af0f2646b267a00446fe4b7113a15e67bc80b4e"
_W2S = _HOST + "ND-HowardGroup/Instant-Image-Denoising/c885aee8adb62bcd2d5c3862273d4ea0f68b3068"
_W2S_FOLDER = "Plugins/Model_validation/W2S_data_analysis/W2S_dataset_8bit"
_FM2S = _HOST + "Danielement321/FM2S/afc05d8d80255817b17ad159d83ae850ba431a93"
# Each of our folders: the repository that it comes from, and its folder there.
_SOURCES = {
    "T91": (_SRCNN, "Train"),
    "Set5": (_SRCNN, "Test/Set5"),
    "Set14": (_SRCNN, "Test/Set14"),
    "Set12": (_DNCNN, "testsets/Set12"),
    "Train400": (_DNCNN, "TrainingCodes/DnCNN_TrainingCodes_v1.0/data/Train400"),
    "CID22/training": (_CORPUS, "CID22/CID22-512/training"),
    "CID22/validation": (_CORPUS, "CID22/CID22-512/validation"),
    "PolyU/clean": (_POLYU, "CroppedImages"),
    "PolyU/noisy": (_POLYU, "CroppedImages"),
    "W2S/train/noisy": (_W2S, f"{_W2S_FOLDER}/images_avg1_8bit"),
    "W2S/train/clean": (_W2S, f"{_W2S_FOLDER}/images_avg400_8bit"),
    "W2S/validation/noisy": (_W2S, f"{_W2S_FOLDER}/images_avg1_8bit"),
    "W2S/validation/clean": (_W2S, f"{_W2S_FOLDER}/images_avg400_8bit"),
    "FMD/frames/noisy": (_FM2S, "data/FMD_testset/raw"),
    "FMD/frames/clean": (_FM2S, "data/FMD_testset/gt"),
}
_RETRIES = 3


def checksums(name: str) -> dict[str, str]:
    """The SHA-256 of each file of a data set."""
    if name not in DATA_SETS:
        raise unknown("data set", name, DATA_SETS)
    listing = Path(__file__).with_name("data_sets.sha256").read_text("utf-8")
    lines = (line.split(maxsplit=1) for line in listing.splitlines())
    within = f"{name}/"
    return {path.removeprefix(within): digest for digest, path in lines if path.startswith(within)}


def _url(path: str, mirror: str | None) -> str:
    folder, _, file_name = path.rpartition("/")
    repository, remote = _SOURCES[folder]
    return f"{(mirror or repository).rstrip('/')}/{remote}/{urllib.parse.quote(file_name)}"


def fetch(name: str, folder: Path, mirror: str | None = None) -> Path:
    """Downloads what is missing of a data set into `folder / name`. A broken run resumes."""
    digests, final = checksums(name), folder / name
    staging = final if final.exists() else folder / f".{name}.partial"
    urls = {file: _url(f"{name}/{file}", mirror) for file in digests}
    cache = pooch.Pooch(staging, "", digests, urls, _RETRIES, allow_updates=False)
    pooch.get_logger().setLevel("WARNING")
    for file in tqdm(digests, desc=name, leave=False, disable=None):
        try:
            cache.fetch(file)
        except requests.RequestException as error:
            cure = "try again later, or name another server with --mirror"
            raise InputError(f"cannot download {urls[file]} ({error}); {cure}") from None
        except ValueError:
            if (path := staging / file).exists():
                raise InputError(
                    f"{path} has the wrong checksum; move it away, and fetch again"
                ) from None
            raise InputError(f"{urls[file]} has the wrong checksum; try another --mirror") from None
    return final if staging == final else staging.rename(final)
