"""The entry point, and the job that Hydra's launchers run."""

import gc
import json
import os
import signal
import sys
import warnings
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.experimental.callback import Callback
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from torchddc.cli import cluster, jobs
from torchddc.cli.arguments import as_meant
from torchddc.cli.checks import checked
from torchddc.cli.config import FOLDER, claim_device, one_line
from torchddc.cli.process import Terminated, from_scheduler, interrupt_on_sigterm, tidy_output
from torchddc.cli.sweep import RECORD, read_records, report_sweep
from torchddc.montecarlo.store import versions
from torchddc.numerics.signals import from_signal_handler
from torchddc.report.tables import write_text

TRACEBACKS = "TORCHDDC_TRACEBACK"
# The error in a job's record while it runs, and so also after it has died.
UNFINISHED = "The job did not finish."


class Launch(Callback):
    """Tells ``main`` where the jobs write, wherever they run."""

    folder: Path | None = None
    sweep = False

    def on_run_start(self, config: DictConfig, **kwargs: Any) -> None:
        Launch.folder = Path(config.hydra.run.dir)

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        Launch.folder, Launch.sweep = Path(config.hydra.sweep.dir), True


def _complain(text: str) -> None:
    print(f"torchddc: error: {text}", file=sys.stderr, flush=True)


def _job_name(record: dict[str, Any]) -> str:
    return f"job {record['number']} ({' '.join(record['overrides'])})"


def job(composed: DictConfig) -> None:
    """Run one job and record it. Its failure is reported at once, and does not stop a sweep."""
    tidy_output()  # a launcher may run it in a process of its own
    hydra_config = HydraConfig.get()
    folder, alone = Path(hydra_config.runtime.output_dir), hydra_config.mode != RunMode.MULTIRUN
    overrides = list(hydra_config.overrides.task)
    record: dict[str, Any] = {
        "number": 0 if alone else hydra_config.job.num,
        "overrides": overrides,
        "versions": versions(),
    }
    if launcher_id := OmegaConf.select(hydra_config, "job.id"):  # type: ignore[arg-type]
        record["id"] = str(launcher_id)
    write_text(folder / RECORD, json.dumps(record | {"error": UNFINISHED}, indent=1))
    with warnings.catch_warnings():
        warnings.showwarning = jobs.show_warning
        try:
            config: Any = OmegaConf.to_container(composed, resolve=True, throw_on_missing=True)
            record["config"] = config
            record["config"] = config = checked(config)
            with claim_device(config["device"]) as device:
                record["device"] = str(device)
                run = jobs.study if config["data"]["source"] == "simulated" else jobs.estimation
                record["error"] = run(config, device, folder, alone)
        except Exception as error:
            if os.environ.get(TRACEBACKS) or from_scheduler(error):
                raise
            record["error"] = one_line(error)
    if record["error"]:
        _complain(record["error"] if alone else f"{_job_name(record)}: {record['error']}")
    write_text(folder / RECORD, json.dumps(record, indent=1))


def _interrupted(error: BaseException, submitted: list[Any]) -> int:
    """Stop the ``submitted`` jobs, say that the command was interrupted, and give its status."""
    about_jobs = f" {cluster.cancel(submitted)}" if submitted else ""
    print(
        f"torchddc: interrupted.{about_jobs} Finished chunks are kept, and the same command "
        "resumes.",
        file=sys.stderr,
    )
    by_keyboard = isinstance(error, KeyboardInterrupt) and not isinstance(error, Terminated)
    return 128 + (signal.SIGINT if by_keyboard else signal.SIGTERM)


def _after_a_lost_job(error: Exception, folder: Path, submitted: list[Any]) -> int:
    """Finish a sweep whose launcher gave up: wait for the other jobs, name those that did not
    finish, and report the rest. Returns the exit status.
    """
    if any(not other.done() for other in submitted):
        _complain("A job has died. Waiting for the others.")
    for other in submitted:
        other.wait()
    records = read_records(folder)
    by_id = {record.get("id"): record for _, record in records}
    for other in submitted:
        record = by_id.get(other.job_id)
        if record is None or record["error"] == UNFINISHED:
            name = "A job" if record is None else _job_name(record)
            _complain(f"{name} did not finish. {cluster.cause_of_death(other)}")
    if not submitted:
        for place, record in records:
            if record["error"] == UNFINISHED:
                _complain(f"{_job_name(record)} did not finish. Its folder is {place}")
    report_sweep(folder, records)
    if submitted:
        return 1
    raise error


def _launch() -> int:
    """Run all jobs and report them. Returns the exit status."""
    try:
        sys.argv[1:] = as_meant(sys.argv[1:])
        hydra.main(config_path=str(FOLDER), config_name="config", version_base="1.3")(job)()
    except Exception as error:
        if not Launch.sweep or Launch.folder is None or from_signal_handler(error):
            raise
        return _after_a_lost_job(error, Launch.folder, cluster.submitted_jobs(error))
    if Launch.folder is None:
        return 0
    records = read_records(Launch.folder)
    if Launch.sweep:
        report_sweep(Launch.folder, records)
    failed = [(place, record) for place, record in records if record["error"]]
    if Launch.sweep and failed:
        _complain(
            f"{len(failed)} of {len(records)} jobs failed. The first, in {failed[0][0]}: "
            f"{failed[0][1]['error']}"
        )
    return 1 if failed else 0


def main() -> int:
    """Run the command. The exit status is 0 only if every job did all of its work."""
    os.environ["HYDRA_FULL_ERROR"] = "1"  # so that errors reach this function
    gc.freeze()  # the collector need not scan what has been imported
    tidy_output()
    interrupt_on_sigterm()
    try:
        return _launch()
    except (KeyboardInterrupt, Exception) as error:
        if isinstance(error, KeyboardInterrupt) or from_scheduler(error):
            return _interrupted(error, cluster.submitted_jobs(error))
        if os.environ.get(TRACEBACKS):
            raise
        _complain(one_line(error))
        return 1
