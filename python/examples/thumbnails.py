"""A rate limiter and a job queue behind gunicorn, any of whose workers can be killed.

gunicorn --preload --workers 8 --bind 127.0.0.1:8000 thumbnails:app
python thumbnails.py                          # a job runner; start as many as you like
curl -X POST 127.0.0.1:8000/ada/cat.png       # 202, or 429 if ada has asked too often
curl 127.0.0.1:8000/ada/cat.png               # "waiting", and then "done"
"""

import os
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import pandora_db

JOBS_PER_WINDOW = int(os.environ.get("JOBS_PER_WINDOW", "10"))
WINDOW = 600.0
LEASE = 2.0


@dataclass
class Job:
    """One picture to shrink."""

    user: str
    picture: str


db = pandora_db.open(os.environ.get("THUMBNAILS", "thumbnails.pandora"))
quotas = db.expiring_table("quotas", key=str, value=int)
states = db.table("states", key=tuple[str, str], value=str)
totals = db.table("totals", key=str, value=int)
jobs = db.queue("jobs", Job, retries=20, backoff=0.1)


@db.transactional
def submit(tx: pandora_db.Transaction, job: Job) -> str:
    """Charges the user and queues the job, or does neither. A request that is repeated is charged once."""
    if tx.get(states, (job.user, job.picture)) is not None:
        return "202 Accepted"
    used = tx.get(quotas, job.user, for_update=True)
    if used is None:
        tx.put(quotas, job.user, 1, ttl=WINDOW)
    elif used < JOBS_PER_WINDOW:
        # Unlike a put, this leaves the end of the window as it is.
        tx.add(quotas, job.user)
    else:
        return "429 Too Many Requests"
    tx.put(states, (job.user, job.picture), "waiting")
    tx.push(jobs, job)
    return "202 Accepted"


def app(environ: dict[str, Any], start_response: Callable[..., object]) -> list[bytes]:
    """The WSGI application."""
    user, _, picture = environ["PATH_INFO"][1:].partition("/")
    if environ["REQUEST_METHOD"] == "POST":
        status, text = submit(Job(user, picture)), ""
    else:
        text = states.get((user, picture), "")
        status = "200 OK" if text else "404 Not Found"
    start_response(status, [("Content-Type", "text/plain"), ("Content-Length", str(len(text)))])
    return [text.encode()]


@db.transactional
def finish(tx: pandora_db.Transaction, claim: pandora_db.Claim[Job]) -> None:
    """Counts the job as done, exactly once."""
    tx.complete(claim)
    tx.put(states, (claim.message.user, claim.message.picture), "done")
    tx.add(totals, "done")


def run_jobs() -> None:
    """If this process is killed, its job is offered again when the lease ends."""
    while True:
        try:
            if claim := jobs.claim(wait=60, lease=LEASE):
                time.sleep(0.01)  # The work would be here, outside any transaction.
                finish(claim)
        except (pandora_db.ClaimLostError, pandora_db.UnknownOutcomeError):
            pass  # Another runner has the job, or will have it unless it is done.


if __name__ == "__main__":
    run_jobs()
