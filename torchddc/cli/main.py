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

from torchddc.cli import jobs
from torchddc.cli.arguments import as_meant
from torchddc.cli.checks import checked
from torchddc.cli.config import FOLDER, claim_device, one_line
from torchddc.cli.process import Terminated, from_scheduler, interrupt_on_sigterm, tidy_output
from torchddc.cli.sweep import RECORD, read_records, report_sweep
from torchddc.montecarlo.store import versions
from torchddc.report.tables import write_text

TRACEBACKS = "TORCHDDC_TRACEBACK"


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
    write_text(folder / RECORD, json.dumps(record | {"error": "The job did not finish."}, indent=1))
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
        _complain(
            record["error"]
            if alone
            else f"job {record['number']} ({' '.join(overrides)}): {record['error']}"
        )
    write_text(folder / RECORD, json.dumps(record, indent=1))


def main() -> int:
    """Run the command. The exit status is 0 only if every job did all of its work."""
    os.environ["HYDRA_FULL_ERROR"] = "1"  # so that errors reach this function
    gc.freeze()  # the collector need not scan what has been imported
    tidy_output()
    interrupt_on_sigterm()
    try:
        sys.argv[1:] = as_meant(sys.argv[1:])
        hydra.main(config_path=str(FOLDER), config_name="config", version_base="1.3")(job)()
        if Launch.folder is None:
            return 0
        records = read_records(Launch.folder)
        if Launch.sweep:
            report_sweep(Launch.folder, records)
    except (KeyboardInterrupt, Exception) as error:
        terminated = isinstance(error, Terminated) or from_scheduler(error)
        if terminated or isinstance(error, KeyboardInterrupt):
            print(
                "torchddc: interrupted. Finished chunks are kept, and the same command resumes.",
                file=sys.stderr,
            )
            return 128 + (signal.SIGTERM if terminated else signal.SIGINT)
        if os.environ.get(TRACEBACKS):
            raise
        _complain(one_line(error))
        return 1
    failed = [(place, record) for place, record in records if record["error"]]
    if Launch.sweep and failed:
        _complain(
            f"{len(failed)} of {len(records)} jobs failed. The first, in {failed[0][0]}: "
            f"{failed[0][1]['error']}"
        )
    return 1 if failed else 0
