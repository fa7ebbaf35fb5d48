import functools
import hashlib
import http.server
import threading
import types

import pytest

from deepcam_jax.data import fetching

W2S = "Plugins/Model_validation/W2S_data_analysis/W2S_dataset_8bit"
FILES = {"a.bmp": b"first", "b.bmp": b"second"}


class QuietHandler(http.server.SimpleHTTPRequestHandler):
    mishaps = ()  # the (status, headers) of the next answers, which have no body

    def do_GET(self):
        if not self.mishaps:
            return super().do_GET()
        status, headers = self.mishaps.pop(0)
        self.send_response(status)
        for header in headers.items():
            self.send_header(*header)
        self.end_headers()

    def log_message(self, *arguments):
        pass


@pytest.fixture
def mirror(tmp_path, monkeypatch):
    """A loopback server's URL, and the folder that it serves as Set5."""
    monkeypatch.setattr("pooch.core.time", types.SimpleNamespace(sleep=lambda seconds: None))
    served = tmp_path / "served" / "Test" / "Set5"
    served.mkdir(parents=True)
    handler = functools.partial(QuietHandler, directory=tmp_path / "served")
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield f"http://127.0.0.1:{server.server_port}", served
        server.shutdown()


def test_the_real_set_passes_its_checksums(data, mirror, deepcam, tmp_path):
    url, served = mirror
    for path in data("Set5").iterdir():
        (served / path.name).write_bytes(path.read_bytes())
    assert deepcam("fetch", "Set5", "--mirror", url, "--out", tmp_path / "got").status == 0
    assert len(list((tmp_path / "got" / "Set5").iterdir())) == 5


def test_a_set_appears_only_when_whole_and_then_needs_no_server(
    mirror, deepcam, tmp_path, monkeypatch
):
    url, served = mirror
    digests = {name: hashlib.sha256(content).hexdigest() for name, content in FILES.items()}
    monkeypatch.setattr(fetching, "checksums", lambda name: digests)
    fetch = functools.partial(deepcam, "fetch", "Set5", "--mirror", url, "--out", tmp_path / "got")
    (served / "a.bmp").write_bytes(FILES["a.bmp"])
    fetch().assert_refused("b.bmp", "404")
    (served / "a.bmp").unlink()
    (served / "b.bmp").write_bytes(b"tampered")
    fetch().assert_refused("b.bmp", "checksum")
    assert not (tmp_path / "got" / "Set5").exists()
    (served / "b.bmp").write_bytes(FILES["b.bmp"])
    assert fetch().status == 0
    (served / "b.bmp").unlink()
    assert fetch().status == 0
    assert {path.name: path.read_bytes() for path in (tmp_path / "got" / "Set5").iterdir()} == FILES


def test_passing_faults_are_waited_out(mirror, deepcam, tmp_path, monkeypatch):
    (url, served), cut = mirror, (200, {"Content-Length": "5"})
    (served / "a.bmp").write_bytes(FILES["a.bmp"])
    digests = {"a.bmp": hashlib.sha256(FILES["a.bmp"]).hexdigest()}
    monkeypatch.setattr(fetching, "checksums", lambda name: digests)
    monkeypatch.setattr(QuietHandler, "mishaps", [(503, {}), cut])
    assert deepcam("fetch", "Set5", "--mirror", url, "--out", tmp_path / "got").status == 0
    assert (tmp_path / "got/Set5/a.bmp").read_bytes() == FILES["a.bmp"]


def test_a_misspelt_name_is_refused(mirror, deepcam):
    deepcam("fetch", "Set15", "--mirror", mirror[0]).assert_refused("Set15", "did you mean")


@pytest.mark.parametrize(
    ("name", "folder", "remote"),
    [
        ("Set12", "", ["testsets/Set12"]),
        ("PolyU", "noisy", ["CroppedImages"] * 2),
        ("FMD", "frames/clean", ["data/FMD_testset/raw", "data/FMD_testset/gt"]),
        ("W2S", "validation/clean", [f"{W2S}/images_avg{count}_8bit" for count in (1, 400)]),
    ],
)
def test_a_set_is_found_where_its_repository_keeps_it(
    data, mirror, deepcam, tmp_path, name, folder, remote
):
    for path in data(name).rglob("*.*"):
        served = tmp_path / "served" / remote[path.parent.name == "clean"]
        served.mkdir(parents=True, exist_ok=True)
        (served / path.name).write_bytes(path.read_bytes())
    assert deepcam("fetch", name, "--mirror", mirror[0], "--out", tmp_path / "got").status == 0
    got, real = (
        sorted(x.name for x in (y / folder).iterdir())
        for y in (tmp_path / "got" / name, data(name))
    )
    assert got == real
