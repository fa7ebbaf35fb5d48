import contextlib
import functools
import hashlib
import http.server
import socket
import ssl
import threading
import types

import pytest
import trustme

from deepcam_jax.data import fetching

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
def mirror(tmp_path):
    """A loopback server's URL, and the folder that it serves as Set5."""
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
    (url, served), waits, cut = mirror, [], (200, {"Content-Length": "5"})
    (served / "a.bmp").write_bytes(FILES["a.bmp"])
    digests = {"a.bmp": hashlib.sha256(FILES["a.bmp"]).hexdigest()}
    monkeypatch.setattr(fetching, "checksums", lambda name: digests)
    monkeypatch.setattr(fetching, "time", types.SimpleNamespace(sleep=waits.append))

    def fetch(*mishaps):
        monkeypatch.setattr(QuietHandler, "mishaps", list(mishaps))
        waits.clear()
        return deepcam("fetch", "Set5", "--mirror", url, "--out", tmp_path / "got")

    fetch((429, {"Retry-After": "3600"})).assert_refused("429", "in 3600 s")
    assert "cut after 0 of 5 bytes" in fetch(*[cut] * 6).err.splitlines()[-1]
    assert waits == [1, 2, 4, 8, 16]
    assert fetch((429, {"Retry-After": "7"}), (503, {"Retry-After": "soon"}), cut).status == 0
    assert waits == [7, 2, 4]


def test_a_misspelt_name_is_refused(mirror, deepcam):
    deepcam("fetch", "Set15", "--mirror", mirror[0]).assert_refused("Set15", "did you mean")


@pytest.mark.parametrize(
    ("name", "folder", "remote"),
    [("Set12", "", "testsets/Set12"), ("PolyU", "noisy", "CroppedImages")],
)
def test_a_set_is_found_where_its_repository_keeps_it(
    data, mirror, deepcam, tmp_path, name, folder, remote
):
    served = tmp_path / "served" / remote
    served.mkdir(parents=True)
    for path in data(name).rglob("*.*"):
        (served / path.name).write_bytes(path.read_bytes())
    assert deepcam("fetch", name, "--mirror", mirror[0], "--out", tmp_path / "got").status == 0
    got, real = (
        sorted(x.name for x in (y / folder).iterdir())
        for y in (tmp_path / "got" / name, data(name))
    )
    assert got == real


@pytest.mark.parametrize("is_trusted", [True, False])
def test_a_cut_tls_stream_is_retried_and_a_bad_certificate_is_not(
    is_trusted, tmp_path, deepcam, monkeypatch
):
    authority, context, waits = (
        trustme.CA(),
        ssl.create_default_context(ssl.Purpose.CLIENT_AUTH),
        [],
    )
    authority.issue_cert("127.0.0.1").configure_cert(context)
    (authority if is_trusted else trustme.CA()).cert_pem.write_to_path(tmp_path / "trusted.pem")
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "trusted.pem"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr("urllib.request._opener", None)  # it keeps the certificates that it read
    monkeypatch.setattr(
        fetching, "checksums", lambda _: {"a.bmp": hashlib.sha256(b"first").hexdigest()}
    )
    monkeypatch.setattr(fetching, "time", types.SimpleNamespace(sleep=waits.append))

    def serve(server):
        """It ends in the handshake, then in the body, and then answers in full."""
        with server.accept()[0] as connection:
            connection.recv(4096)
        for body in (b"fir", b"first")[: 1 + is_trusted]:
            with (
                contextlib.suppress(OSError),
                context.wrap_socket(server.accept()[0], True) as stream,
            ):
                stream.recv(4096)
                stream.sendall(b"HTTP/1.0 200 OK\r\nContent-Length: 5\r\n\r\n" + body)

    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=serve, args=(server,), daemon=True).start()
        url = f"https://127.0.0.1:{server.getsockname()[1]}"
        outcome = deepcam("fetch", "Set5", "--mirror", url, "--out", tmp_path / "got")
    assert (outcome.status, waits) == ((0, [1, 2]) if is_trusted else (1, [1]))
    assert ("certificate is not trusted" in outcome.err) != is_trusted
