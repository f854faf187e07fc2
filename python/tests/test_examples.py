import contextlib
import http.client
import os
import random
import re
import signal
import socket
import subprocess
import sys
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from conftest import PATIENCE, eventually, kill_server

import pandora_db

PACKAGE = Path(__file__).parents[1]


@pytest.mark.parametrize("page", ["docs/python.md", "README.md"])
def test_the_examples_of_the_manual_run(page, folder):
    blocks = re.findall(r"^```python\n(.*?)^```", (PACKAGE.parent / page).read_text(), re.MULTILINE | re.DOTALL)
    assert blocks
    script = folder.with_name("manual.py")
    script.write_text("\n".join(blocks))
    subprocess.run([sys.executable, "-W", "error", script], cwd=folder.parent, check=True)


def test_the_benchmark_runs_and_verifies_every_store():
    arguments = [sys.executable, PACKAGE / "benchmarks/rivals.py", "--rows=500", "--seconds=0.03", "--rounds=1"]
    output = subprocess.run(arguments, check=True, stdout=subprocess.PIPE, text=True).stdout
    assert all(word in output for word in ("pandora", "lmdb", "sqlite3", "redis", "diskcache", "joining"))


@contextlib.contextmanager
def running(*arguments, **options):
    """Kills the process at the end, and the workers that it has started."""
    with subprocess.Popen([sys.executable, *arguments], start_new_session=True, **options) as process:
        try:
            yield process
        finally:
            os.killpg(process.pid, signal.SIGKILL)


def test_the_limit_holds_and_each_job_is_done_once_while_workers_and_the_server_are_killed(folder):
    users, limit, rng = 4, 60, random.Random(1)
    place = {
        "cwd": PACKAGE / "examples",
        "env": os.environ | {"THUMBNAILS": str(folder), "JOBS_PER_WINDOW": str(limit)},
    }

    def post(request):
        deadline = time.monotonic() + PATIENCE
        while time.monotonic() < deadline:
            connection = http.client.HTTPConnection(*listener.getsockname(), timeout=PATIENCE)
            with contextlib.closing(connection), contextlib.suppress(OSError, http.client.HTTPException):
                connection.request("POST", f"/user{request % users}/picture{request}")
                if (status := connection.getresponse().status) != 500:
                    time.sleep(0.03)
                    return status

    def workers():
        return Path(f"/proc/{master.pid}/task/{master.pid}/children").read_text().split()

    with socket.create_server(("127.0.0.1", 0)) as listener:
        gunicorn = ["-m", "gunicorn", "--preload", "--workers=8", f"--bind=fd://{listener.fileno()}", "thumbnails:app"]
        with running(*gunicorn, pass_fds=[listener.fileno()], **place) as master, ThreadPoolExecutor(8) as pool:
            eventually(lambda: len(workers()) == 8)
            replies = [pool.submit(post, request) for request in range(2 * users * limit)]
            kills = 0
            while kills < 6 or not replies[-1].done():
                with running("thumbnails.py", **place):
                    time.sleep(rng.uniform(0.1, 0.4))
                    with contextlib.suppress(ProcessLookupError, IndexError):
                        os.kill(int(rng.choice(workers())), signal.SIGKILL)
                if (kills := kills + 1) in (2, 5):
                    kill_server(folder)
            assert Counter(reply.result() for reply in replies) == {202: users * limit, 429: users * limit}

    with running("thumbnails.py", **place), pandora_db.open(folder) as db:
        jobs = db.queue("jobs")
        eventually(lambda: len(jobs) == 0)
        assert Counter(db.table("states").values()) == {"done": users * limit}
        assert (db.table("totals")["done"], len(jobs.failed)) == (users * limit, 0)
