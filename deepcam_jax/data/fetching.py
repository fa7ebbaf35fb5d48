"""Downloads the standard data sets. A set appears whole and checksummed, or not at all."""

import hashlib
import http.client
import logging
import ssl
import time
import urllib.error
import urllib.parse
import urllib.request
from pathlib import Path

import urllib3
from tqdm import tqdm

from deepcam_jax._files import write_bytes
from deepcam_jax.data.datasets import DATA_SETS
from deepcam_jax.errors import InputError, unknown

_HOST = "https://raw.githubusercontent.com/"
_SRCNN = _HOST + "tegg89/SRCNN-Tensorflow/78be1a24697935fc39a3a8cf59a6632264afade7"
_DNCNN = _HOST + "cszn/DnCNN/e93b27812d3ff523a3a79d19e5e50d233d7a8d0a"
_CORPUS = _HOST + "imazen/codec-corpus/55decfe826d350815e3af3b5ac69b882fb2943d3"
_POLYU = _HOST + "csjunxu/PolyU-Real-World-Noisy-Images-Dataset/"
_POLYU += "3af0f2646b267a00446fe4b7113a15e67bc80b4e"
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
}
_LOG = logging.getLogger(__name__)
_TIMEOUT_SECONDS, _LONGEST_WAIT = 30, 300
_PAUSES = (1, 2, 4, 8, 16)
_PASSING_FAULTS: tuple[type[Exception], ...] = (
    ConnectionError,
    TimeoutError,
    http.client.HTTPException,
    ssl.SSLEOFError,
)
_PASSING_FAULTS += (ssl.SSLZeroReturnError, ssl.SSLSyscallError)
_LARGEST_FILE = 16 * 2**20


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


def _get(url: str) -> bytes:
    """Through urllib, which unlike urllib3 follows the user's proxy settings."""
    with urllib.request.urlopen(url, timeout=_TIMEOUT_SECONDS) as response:
        content = response.read(_LARGEST_FILE)
        promised = response.headers.get("Content-Length", "")
    if promised.isdecimal() and len(content) < min(int(promised), _LARGEST_FILE):
        raise ConnectionError(f"the connection was cut after {len(content)} of {promised} bytes")
    return bytes(content)


def _cause(error: Exception) -> object:
    """urllib wraps what fails before the answer, and not what fails within it."""
    return error.reason if isinstance(error, urllib.error.URLError) else error


def _asked_wait(error: Exception) -> float | None:
    """The seconds that a server asked for, or 0; None if trying again would not help."""
    if not isinstance(error, urllib.error.HTTPError):
        return 0 if isinstance(_cause(error), _PASSING_FAULTS) else None
    if error.code not in (408, 429) and error.code < 500:
        return None
    try:
        return urllib3.Retry().parse_retry_after(error.headers.get("Retry-After", "0"))
    except urllib3.exceptions.InvalidHeader:
        return 0


def _download(url: str, digest: str) -> bytes:
    for pause in (*_PAUSES, None):
        try:
            content = _get(url)
            break
        except (OSError, ValueError, http.client.HTTPException) as error:
            if isinstance(cause := _cause(error), ssl.SSLCertVerificationError):
                fault = f"its certificate is not trusted ({cause.verify_message})"
                cure = "behind a proxy, set SSL_CERT_FILE to its certificate; or give --mirror"
                raise InputError(f"cannot download {url}: {fault}; {cure}") from None
            asked = _asked_wait(error)
            if asked is None or pause is None or asked > _LONGEST_WAIT:
                when = f"in {asked:.0f} s" if asked else "later"
                cure = f"try again {when}, or name another server with --mirror"
                raise InputError(f"cannot download {url} ({error}); {cure}") from None
            _LOG.info("%s; trying again in %.0f s", error, max(asked, pause))
            time.sleep(max(asked, pause))
    if hashlib.sha256(content).hexdigest() != digest:
        raise InputError(f"{url} has the wrong checksum; try another --mirror")
    return content


def fetch(name: str, folder: Path, mirror: str | None = None) -> Path:
    """Downloads what is missing of a data set into `folder / name`. A broken run resumes."""
    digests, final = checksums(name), folder / name
    staging = final if final.exists() else folder / f".{name}.partial"
    for file_name, digest in tqdm(digests.items(), desc=name, leave=False, disable=None):
        path = staging / file_name
        if not path.exists():
            write_bytes(path, _download(_url(f"{name}/{file_name}", mirror), digest))
        elif hashlib.sha256(path.read_bytes()).hexdigest() != digest:
            raise InputError(f"{path} has the wrong checksum; move it away and fetch again")
    if staging != final:
        staging.rename(final)
    return final
