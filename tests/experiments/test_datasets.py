"""Named data sets. Every download here comes from a server on loopback that the test starts."""

import bz2
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from pyml import InputError
from pyml.experiments import datasets


class Site(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests.append(self.path)
        content = self.server.files.get(self.path)
        if content is None:
            self.send_error(404)
        elif content == "silence":
            self.server.closing.wait()
        else:
            self.send_response(200)
            self.send_header("Content-Length", str(len(content) + self.server.withheld))
            self.end_headers()
            self.wfile.write(content)

    def log_message(self, *_):
        pass


@pytest.fixture
def site(tmp_path, monkeypatch):
    with ThreadingHTTPServer(("127.0.0.1", 0), Site) as server:
        server.files, server.requests, server.withheld, server.closing = {}, [], 0, threading.Event()
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setenv("PYML_DATA_URL", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("PYML_CACHE", str(tmp_path / "cache"))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.delenv("PYML_DATA", raising=False)
        yield server
        server.closing.set()
        server.shutdown()


def test_a_set_is_downloaded_once(site, libsvm_text):
    site.files["/binary/ijcnn1.bz2"] = bz2.compress(libsvm_text.encode())
    for _ in range(2):
        X, y = datasets.load_dataset("ijcnn1")
        assert (X.shape, set(y)) == ((150, 4), {0, 1})
    assert site.requests == ["/binary/ijcnn1.bz2"]


@pytest.mark.parametrize("place", ["libsvm/gisette", "gisette_scale", "libsvm/gisette_scale.bz2"])
def test_the_data_folder_comes_first(site, tmp_path, monkeypatch, place):
    (tmp_path / "libsvm").mkdir()
    (tmp_path / place).touch()
    monkeypatch.setenv("PYML_DATA", str(tmp_path))
    assert datasets.dataset_path("gisette") == tmp_path / place
    assert site.requests == []


@pytest.mark.parametrize(
    ("content", "withheld", "reason"),
    [
        (None, 0, "HTTP status 404"),
        ("silence", 0, "no answer in 0.2 s"),
        (b"+1 1:1\n", 100, "the connection failed"),
        (b"<html>Please log in</html>", 0, "not a data file"),
    ],
)
def test_a_failed_download_says_what_to_put_where(site, tmp_path, monkeypatch, content, withheld, reason):
    monkeypatch.setattr(datasets, "_TIMEOUT_SECONDS", 0.2 if content == "silence" else 20)
    site.files["/binary/a9a"], site.withheld = content, withheld
    with pytest.raises(InputError, match=f"{reason}.*/binary/a9a, and put it as a9a in a folder.*PYML_DATA"):
        datasets.dataset_path("a9a")
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]


def test_an_unknown_name_asks_no_server(site):
    with pytest.raises(InputError, match="did you mean 'mushrooms'"):
        datasets.dataset_path("mushroom")
    assert site.requests == []
