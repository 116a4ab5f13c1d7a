"""Real servers on loopback, for as long as a test needs them."""

import socket
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from launch import OFFLINE
from tools import DEADLINE, TOOLS


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return int(probe.getsockname()[1])


def wait_until(what: str, condition: Callable[[], object]) -> None:
    end = time.monotonic() + DEADLINE
    while not condition():
        assert time.monotonic() < end, f"gave up waiting until {what}"
        time.sleep(0.2)


@contextmanager
def server(home: Path, tool: str, *args: str, env: dict[str, str] | None = None) -> Iterator[subprocess.Popen[bytes]]:
    """Its log is `home/TOOL.log`."""
    with (home / f"{tool}.log").open("wb") as log:
        process = subprocess.Popen([TOOLS / tool, *args], cwd=home, env=OFFLINE | (env or {}), stdout=log, stderr=log)
    try:
        yield process
    finally:
        process.kill()
        process.wait()
