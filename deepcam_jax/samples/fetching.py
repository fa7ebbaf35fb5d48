"""Downloads the standard data sets. A set appears whole and checksummed, or not at all."""

import hashlib
import http.client
import urllib.request
from pathlib import Path

from tqdm import tqdm

from deepcam_jax._files import write_bytes
from deepcam_jax.errors import InputError, unknown

SOURCE = (
    "https://raw.githubusercontent.com/tegg89/SRCNN-Tensorflow/"
    "78be1a24697935fc39a3a8cf59a6632264afade7/"
)
_REMOTE_FOLDERS = {"T91": "Train", "Set5": "Test/Set5", "Set14": "Test/Set14"}
_TIMEOUT_SECONDS = 30
_LARGEST_FILE = 16 * 2**20


def checksums(name: str) -> dict[str, str]:
    """The SHA-256 of each file of a data set."""
    if name not in _REMOTE_FOLDERS:
        raise unknown("data set", name, _REMOTE_FOLDERS)
    lines = map(str.split, Path(__file__).with_name("data_sets.sha256").read_text().splitlines())
    return {Path(path).name: digest for digest, path in lines if path.startswith(f"{name}/")}


def _download(url: str, digest: str) -> bytes:
    try:
        with urllib.request.urlopen(url, timeout=_TIMEOUT_SECONDS) as response:
            content = response.read(_LARGEST_FILE)
    except (OSError, ValueError, http.client.HTTPException) as error:
        raise InputError(f"cannot download {url} ({error}); try again, or give --mirror") from None
    if hashlib.sha256(content).hexdigest() != digest:
        raise InputError(f"{url} has the wrong checksum; try another --mirror")
    return content


def fetch(name: str, folder: Path, mirror: str = SOURCE) -> Path:
    """Downloads what is missing of a data set into `folder / name`. A broken run resumes."""
    digests, final = checksums(name), folder / name
    staging = final if final.exists() else folder / f".{name}.partial"
    for file_name, digest in tqdm(digests.items(), desc=name, leave=False, disable=None):
        path = staging / file_name
        if not path.exists():
            url = f"{mirror.rstrip('/')}/{_REMOTE_FOLDERS[name]}/{file_name}"
            write_bytes(path, _download(url, digest))
        elif hashlib.sha256(path.read_bytes()).hexdigest() != digest:
            raise InputError(f"{path} has the wrong checksum; move it away and fetch again")
    if staging != final:
        staging.rename(final)
    return final
