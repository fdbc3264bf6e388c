"""The loader, against a synthetic archive served on loopback."""

import hashlib
import http.server
import io
import threading
import zipfile

import pytest

from dengue_jax import DengueWarning, InputError, read_cases, read_cases_by
from dengue_jax.data import opendengue

ROWS = """\
adm_0_name,adm_1_name,full_name,calendar_start_date,calendar_end_date,Year,dengue_total,T_res
ATLANTIS,NA,ATLANTIS,2020-01-01,2020-01-31,2020,100,Month
ATLANTIS,NA,ATLANTIS,2020-02-01,2020-02-29,2020,200,Month
ATLANTIS,NA,ATLANTIS,2020-01-05,2020-01-11,2020,25,Week
ATLANTIS,NA,ATLANTIS,2020-01-12,2020-01-18,2020,26,Week
ATLANTIS,EAST BAY,"ATLANTIS, EAST BAY",2020-01-01,2020-12-31,2020,99,Year
ATLANTIS,EAST BAY,"ATLANTIS, EAST BAY",2020-03-01,2020-03-31,2020,7,Month
ATLANTIS,EAST BAY,"ATLANTIS, EAST BAY",2020-01-01,2020-01-31,2020,5,Month
ATLANTIS,WEST BAY,"ATLANTIS, WEST BAY",2020-01-01,2020-12-31,2020,42,Year
"""
EAST = ("monthly", "2020-01-01", [5, None, 7])


def read_place(place, **options):
    return read_cases(f"opendengue:{place}", **options)


@pytest.fixture
def content(monkeypatch):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("synthetic.csv", ROWS)
    monkeypatch.setattr(opendengue, "SHA256", hashlib.sha256(buffer.getvalue()).hexdigest())
    return buffer.getvalue()


@pytest.fixture
def local(content, tmp_path, monkeypatch):
    path = tmp_path / "copy.zip"
    path.write_bytes(content)
    monkeypatch.setenv("DENGUE_JAX_OPENDENGUE", str(path))
    return path


@pytest.fixture
def server(content, monkeypatch):
    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            served.requests += 1
            self.send_response(served.status)
            self.end_headers()
            self.wfile.write(served.content)

        def log_message(self, *_):
            pass

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as served:
        served.requests, served.status, served.content = 0, 200, content
        threading.Thread(target=served.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setenv("DENGUE_JAX_OPENDENGUE", f"http://127.0.0.1:{served.server_port}/a.zip")
        yield served
        served.shutdown()


def test_downloads_once_and_replaces_a_damaged_cache(server, brief, tmp_path):
    assert brief(read_place("east bay")) == brief(read_cases("opendengue:East")) == EAST
    assert server.requests == 1
    (tmp_path / "cache" / opendengue.FILE_NAME).write_bytes(b"damaged")
    assert "CC BY 4.0" in read_place("Atlantis, East Bay").credit
    assert server.requests == 2


@pytest.mark.parametrize(("status", "message"), [(200, "hash"), (404, "answered 404")])
def test_a_wrong_download_is_not_kept(server, tmp_path, status, message):
    server.status, server.content = status, b"something else"
    with pytest.raises(InputError, match=message):
        read_place("east bay")
    assert not list((tmp_path / "cache").iterdir())


def test_offline(server):
    server.shutdown()
    server.server_close()
    with pytest.raises(InputError, match=r"offline.*DENGUE_JAX_OPENDENGUE"):
        read_place("east bay")


def test_local_copies(local, brief, tmp_path, monkeypatch):
    other = tmp_path / "other.csv"
    other.write_text(ROWS)
    monkeypatch.setenv("DENGUE_JAX_OPENDENGUE", str(other))
    with pytest.warns(DengueWarning, match="hash differs"):
        assert brief(read_place("east bay")) == EAST
    other.unlink()
    with pytest.raises(InputError, match="no OpenDengue archive"):
        read_place("east bay")


def test_mixed_resolutions(local, brief):
    with pytest.warns(DengueWarning, match="left out the weekly"):
        assert brief(read_place("atlantis"))[2] == [100, 200]
    assert brief(read_place("atlantis", frequency="weekly"))[2] == [25, 26]
    with pytest.raises(InputError, match="mix periods"):
        read_cases(local, where="adm_1_name=EAST BAY")
    with pytest.raises(InputError, match="different levels"):
        read_cases(local, where="T_res=Month")


@pytest.mark.parametrize(
    ("place", "message"),
    [("bay", "Several"), ("Eastt Bay", "Did you mean 'EAST BAY'"), ("west bay", "only annual")],
)
def test_places_that_cannot_be_read(local, place, message):
    with pytest.raises(InputError, match=message):
        read_place(place)


def test_every_province_of_a_country(local, brief):
    groups = read_cases_by("opendengue:atlantis", by="adm_1_name")
    assert list(groups) == ["EAST BAY", "WEST BAY"]
    assert brief(groups["EAST BAY"]) == EAST
    assert isinstance(groups["WEST BAY"], InputError)
