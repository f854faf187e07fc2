import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

import pandora_db

PATIENCE = 60


def eventually(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.01)


def servers(folder):
    """The servers that the log of this very folder names, and that still run."""
    log = Path(folder, ".server.log")
    pids = re.findall(r"serving pid=(\d+)", log.read_text()) if log.exists() else []
    return [int(pid) for pid in pids if os.fsencode(folder) in _arguments(pid)]


def _arguments(pid):
    try:
        return Path(f"/proc/{pid}/cmdline").read_bytes().split(b"\0")
    except OSError:
        return []


def kill_server(folder):
    for pid in servers(folder):
        os.kill(pid, signal.SIGKILL)
    eventually(lambda: not servers(folder))


@pytest.fixture
def folder(tmp_path):
    path = tmp_path / "shop.pandora"
    yield path
    kill_server(path)


@pytest.fixture
def shared(folder):
    with pandora_db.open(folder, timeout=PATIENCE) as db:
        yield db


@pytest.fixture
def db():
    with pandora_db.embedded(timeout=PATIENCE) as db:
        yield db


@pytest.fixture
def python(folder):
    """Starts a program that has `db` open on the folder."""
    started = []

    def start(program, sync_commits=True):
        opening = f"import pandora_db, time; db = pandora_db.open({str(folder)!r}, sync_commits={sync_commits})\n"
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        # A shell starts a job in the background with Ctrl-C ignored.
        handler = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        started.append(subprocess.Popen([sys.executable, "-uc", handler + opening + program], **pipes))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.communicate()


def command(*arguments, input=None):
    """Runs the `pandora` command that pip has installed."""
    program = Path(sys.executable).with_name("pandora")
    return subprocess.run([program, *arguments], input=input, check=True, stdout=subprocess.PIPE, text=True).stdout
