"""Finding, starting and waiting for the real programs that the tests drive."""

import asyncio
import contextlib
import inspect
import os
import random
import shutil
import socket
import subprocess
import time
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]

# Below the range that the kernel gives to outgoing connections, and split between test processes.
_PORTS = range(10200 + os.getpid() % 100 * 200, 10400 + os.getpid() % 100 * 200)
_next_port = random.SystemRandom().randrange(len(_PORTS))


def unavailable(why):
    """Skips the test, except in CI, where everything must run."""
    (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(why)


def need_program(*names):
    """The path of the first of these programs that is installed."""
    search = os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin", "/sbin"])
    for name in names:
        if path := shutil.which(name, path=search):
            return path
    return unavailable(f"{names[0]} is not installed")


def free_port():
    global _next_port  # noqa: PLW0603 - going round keeps a port from being handed out twice
    for _ in _PORTS:
        _next_port += 1
        port = _PORTS[_next_port % len(_PORTS)]
        with socket.socket() as probe, contextlib.suppress(OSError):
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)  # TIME_WAIT is no obstacle
            probe.bind(("127.0.0.1", port))
            return port
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def wait_for_port(port, process=None, patience=60):
    deadline = time.monotonic() + patience
    while not is_listening(port):
        assert process is None or process.poll() is None, f"{process.args} exited"
        assert time.monotonic() < deadline, f"nothing listens on port {port}"
        time.sleep(0.03)


async def eventually(condition, patience=30):
    """Polls a plain or async function until it returns something true, and returns that."""
    deadline = time.monotonic() + patience
    while True:
        result = condition()
        if result := (await result if inspect.isawaitable(result) else result):
            return result
        assert time.monotonic() < deadline, "the condition never held"
        await asyncio.sleep(0.03)


@contextlib.contextmanager
def running(command, port=None, **options):
    """Runs a program for the length of the block, once it listens on `port`."""
    process = subprocess.Popen([str(part) for part in command], **options)
    try:
        if port:
            wait_for_port(port, process)
        yield process
    finally:
        process.terminate()
        try:
            process.wait(15)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()
