"""A private httpstan server, on 127.0.0.1."""

import contextlib
import json
import os
import socket
import subprocess
import sys
import time
import urllib.error
import urllib.request
from collections.abc import Callable, Iterator
from pathlib import Path

# (path, body) -> each line of the answer, which is JSON.
Ask = Callable[[str, dict | None], list[dict]]


def _python() -> str:
    return os.environ.get("HTTPSTAN_PYTHON") or sys.executable


def version() -> str | None:
    """None if httpstan is not installed."""
    command = [_python(), "-c", "import httpstan; print(httpstan.__version__)"]
    with contextlib.suppress(OSError):
        return subprocess.run(command, capture_output=True, text=True).stdout.strip() or None
    return None


@contextlib.contextmanager
def serving() -> Iterator[Ask]:
    with socket.create_server(("127.0.0.1", 0)) as unused:
        port = unused.getsockname()[1]
    log = Path("httpstan.log")
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def ask(path: str, body: dict | None = None) -> list[dict]:
        data, kind = body and json.dumps(body).encode(), {"Content-Type": "application/json"}
        request = urllib.request.Request(f"http://127.0.0.1:{port}/v1/{path}", data, kind)
        try:
            with opener.open(request) as answer:
                return [json.loads(line) for line in answer if line.strip()]
        except urllib.error.HTTPError as error:
            raise RuntimeError(f"httpstan: {error.read().decode()}\n{log.read_text()}") from None

    command = [_python(), "-m", "httpstan", "--host", "127.0.0.1", "--port", str(port)]
    # Its cache is in the worker's own folder, so that it compiles as everything else does.
    environment = os.environ | {"XDG_CACHE_HOME": str(Path.cwd())}
    with log.open("w") as output:
        server = subprocess.Popen(command, env=environment, stdout=output, stderr=output)
    try:
        while True:
            if server.poll() is not None:
                raise RuntimeError(f"httpstan did not start:\n{log.read_text()}")
            with contextlib.suppress(urllib.error.URLError):
                ask("models")
                break
            time.sleep(0.1)
        yield ask
    finally:
        server.terminate()
