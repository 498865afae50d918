"""The jobs that a sweep has handed to Slurm: cancel them, or learn how they ended.

Hydra's launcher gives up at the first job that dies, and has no way to stop its jobs.
"""

import subprocess
import sys
import traceback
from typing import Any


def submitted_jobs(error: BaseException) -> list[Any]:
    """The jobs of submitit that the launcher was waiting for when ``error`` was raised.

    The launcher keeps them only in a local variable, so they are read from the traceback.
    """
    submitit = sys.modules.get("submitit")
    if submitit is None:
        return []
    for frame, _ in traceback.walk_tb(error.__traceback__):
        for value in frame.f_locals.values():
            if isinstance(value, list) and value and isinstance(value[0], submitit.Job):
                return value
    return []


def cancel(jobs: list[Any]) -> str:
    """Cancel the ``jobs`` that have no result yet. Returns a sentence on what became of them."""
    unfinished = [job for job in jobs if not job.paths.result_pickle.exists()]
    for place, job in enumerate(unfinished):
        try:
            job.cancel()
        except (OSError, subprocess.CalledProcessError):
            if not job.done(force_check=True):
                left = " ".join(job.job_id for job in unfinished[place:])
                return f"Its jobs may still be running: first stop them with scancel {left}."
    return f"Jobs that were cancelled: {len(unfinished)}."


def cause_of_death(job: Any) -> str:
    """Why a ``job`` that has ended left no result, what to do about it, and where its log is."""
    state = job.state
    if state.startswith("TIMEOUT"):
        cause = "It ran out of time. The same command resumes; or raise hydra.launcher.timeout_min."
    elif state.startswith(("CANCELLED", "NODE_FAIL", "PREEMPTED")):
        cause = f"The scheduler stopped it ({state}). The same command resumes."
    else:
        shown = "" if state in ("FINISHED", "UNKNOWN") else f" ({state})"
        cause = (
            f"It was killed or crashed{shown}. If it ran out of memory, raise "
            "hydra.launcher.mem_gb, or lower memory or chunk_size."
        )
    return f"{cause} The log of job {job.job_id} is {job.paths.stderr}"
