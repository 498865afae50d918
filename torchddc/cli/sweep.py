"""Gather the jobs of a sweep into one report."""

import json
from pathlib import Path
from typing import Any

import pandas as pd

from torchddc.cli.jobs import RESULTS, publish
from torchddc.montecarlo.store import ROW
from torchddc.montecarlo.summary import design_columns

RECORD = "run.json"
# Keys that change no result, or that the results already show in a column.
UNLABELLED = {
    "shard",
    "shards",
    "replications",
    "device",
    "memory",
    "chunk_size",
    "figures",
    "output",
    "agents",
    "periods",
    "model.discount",
    "estimator",
}


def read_records(folder: Path) -> list[tuple[Path, dict[str, Any]]]:
    """Each job's folder and record, in the order of the jobs."""
    found = [
        (path.parent, json.loads(path.read_text(encoding="utf-8"))) for path in folder.rglob(RECORD)
    ]
    return sorted(found, key=lambda job: job[1]["number"])


def report_sweep(folder: Path, jobs: list[tuple[Path, dict[str, Any]]]) -> None:
    """Report all Monte Carlo results, with a column for each key that the sweep varies."""
    jobs = [(place, record) for place, record in jobs if (place / RESULTS).exists()]
    if not jobs:
        return
    settings = [
        dict(item.lstrip("+~").partition("=")[::2] for item in record["overrides"])
        for _, record in jobs
    ]
    keys = [
        key
        for key in settings[0]
        if key not in UNLABELLED and len({own.get(key) for own in settings}) > 1
    ]
    frames = []
    for (place, _), own in zip(jobs, settings, strict=True):
        frames.append(pd.read_parquet(place / RESULTS))
        for i, key in enumerate(keys):
            frames[-1].insert(i, f"{key} option" if key in frames[-1] else key, own[key])
    results = pd.concat(frames, ignore_index=True)
    results = results.drop_duplicates([*design_columns(results), *ROW, "truth"], ignore_index=True)
    results.to_parquet(folder / RESULTS, index=False)
    publish(results, folder, jobs[0][1]["config"]["figures"])
