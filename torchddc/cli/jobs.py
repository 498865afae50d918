"""The command's two jobs: a Monte Carlo study, and estimation from data."""

import sys
from pathlib import Path
from typing import Any

import pandas as pd
import torch

from torchddc import analysis, report
from torchddc.cli.checks import READERS
from torchddc.cli.config import Config, build, build_estimators, build_model
from torchddc.data.panel import Panel
from torchddc.errors import OptionError, check_count
from torchddc.estimation.estimate import estimate
from torchddc.estimation.options import start_and_box
from torchddc.estimation.results.fit import Fit
from torchddc.model.model import Model, spec_of
from torchddc.montecarlo.identity import digest
from torchddc.montecarlo.run import monte_carlo
from torchddc.montecarlo.store import slug
from torchddc.numerics.storage import atomic
from torchddc.report.tables import csv_text, write_text

RESULTS = "results.parquet"


def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    """A warning as one line."""
    print(f"torchddc: warning: {message}", file=sys.stderr, flush=True)


def publish(results: pd.DataFrame, folder: Path, figures: bool) -> None:
    """Print a study's table, then write its report."""
    print(report.summary_table(results), flush=True)
    report.write_report(results, folder, figures=figures)
    print(f"Report: {folder / 'report.html'}", flush=True)


def study(config: Config, device: torch.device, folder: Path, alone: bool) -> str | None:
    """Run one shard of one cell. Returns what failed, if anything did."""
    count, shard, shards = config["replications"], config["shard"], config["shards"]
    check_count("shards", shards)
    check_count("shard", shard, 0)
    check_count("replications", count, shards)
    if shard >= shards:
        raise OptionError(f"shard must be from 0 to {shards - 1}, since shards={shards}.")
    if config["counterfactual"] or config["changes"] or config["bootstrap"]:
        raise OptionError(
            "counterfactual, changes and bootstrap need data to estimate from. Add data=file."
        )
    design = ("agents", "periods", "start", "fixed", "covariance", "seed", "unobserved")
    options = {key: config[key] for key in (*design, "starts", "memory", "chunk_size")}
    results = monte_carlo(
        build_model(config),
        build_estimators(config),
        replications=range(count * shard // shards, count * (shard + 1) // shards),
        theta=config["theta"] or None,
        store=Path(config["output"]) / "store" / digest(config["model"]),
        device=device,
        **options,
    )
    with atomic(folder / RESULTS) as file:
        results.to_parquet(file, index=False)
    if alone:
        publish(results, folder, config["figures"])
    else:
        report.write_report(results, folder, figures=config["figures"] and shards == 1)
    errors = results.loc[results["status"].str.startswith("error: "), "status"]
    return errors.iloc[0].removeprefix("error: ") if len(errors) else None


def _panel(data: Config) -> Panel:
    options = {key: value for key, value in data.items() if key != "source"}
    return READERS[data["source"]](**options)


def _counterfactual(config: Config, model: Model, fit: Fit, folder: Path) -> None:
    values = config["counterfactual"]
    found = analysis.counterfactual(
        model,
        fit,
        parameters=values,
        changes=build(config["changes"]),
        by_state=False,
        seed=config["seed"],
    )
    frame, curve = (
        found.to_frame(),
        [(name, own) for name, own in values.items() if isinstance(own, list)],
    )
    for name, _ in curve:
        column = model.vector(values)[..., model.names.index(name)].flatten().cpu().numpy()
        frame.insert(0, name, column[frame["member"]], allow_duplicates=True)
    frame = frame.drop(columns="member", errors="ignore")
    print(f"\nCounterfactual by {fit.estimator}, with a 95% band for the difference")
    print(frame.to_string(index=False, float_format="{:.5g}".format))
    write_text(folder / "counterfactual.csv", csv_text(frame))
    shares, players = found.changed.shares, getattr(found, "players", ())
    if config["figures"] and curve and shares.estimate.ndim == 2 + bool(players):
        shown = range(len(found.choices) == 2, len(found.choices))
        bands = {
            f"{found.choices[a]}, player {player}": shares[:, i, a]
            for i, player in enumerate(players)
            for a in shown
        } or {found.choices[a]: shares[:, a] for a in shown}
        label = f"share of {found.choices[-1]}" if len(shown) == 1 else "share"
        report.plot_band(bands, curve[0][1], xlabel=curve[0][0], ylabel=label).savefig(
            folder / "counterfactual.png"
        )


def _starts(config: Config, model: Model) -> tuple[int, ...]:
    """The batch axes that hold starts: the only ones along which the best fit may be taken."""
    for name, value in config["fixed"].items() if isinstance(config["fixed"], dict) else ():
        if isinstance(value, list):
            raise OptionError(
                f"With data, fixed.{name} must be one number. For several, sweep over it with -m."
            )
    return tuple(start_and_box(spec_of(model), config["start"], config["fixed"])[0].shape[:-1])


def estimation(config: Config, device: torch.device, folder: Path, alone: bool) -> str | None:
    """Fit each estimator to the data. Returns what failed, if anything did."""
    if config["theta"]:
        raise OptionError("theta is the truth of a simulation. With data, give start or fixed.")
    if config["unobserved"]:
        raise OptionError(
            "unobserved hides variables in a simulation. With data, give data.unobserved."
        )
    model, estimators = build_model(config).to(device), build_estimators(config)
    starts = _starts(config, model)
    # Mistakes in the counterfactual show before the time is spent.
    (model.replace(**build(config["changes"])) if config["changes"] else model).vector(
        config["counterfactual"]
    )
    panel, fits = _panel(config["data"]), {}
    if batch := panel.batch_shape or spec_of(model).dynamics.batch:
        raise OptionError(
            f"This is a batch {list(batch)} of different models or samples, and the command "
            "reports one fit. Sweep over them with -m, or use estimate in Python."
        )
    for label, estimator in estimators.items():
        options = {"start": config["start"], "fixed": config["fixed"]}
        checkpoint = None
        if config["checkpoint"] and estimator._checkpoints:
            design = [config[key] for key in ("model", "data", "estimator", "start", "fixed")]
            checkpoint = (
                Path(config["output"]) / "checkpoints" / f"{slug(label)}-{digest(design)}.npz"
            )
        fit = estimate(
            model,
            panel,
            estimator,
            covariance=config["covariance"],
            checkpoint=checkpoint,
            starts=config["starts"],
            **options,
        )
        for _ in starts:
            fit = fit.best()
        if config["bootstrap"] and fit.converged:
            searched = fit
            fit = analysis.bootstrap(
                model,
                panel,
                estimator,
                resamples=config["bootstrap"],
                seed=config["seed"],
                start=fit.params,
                fixed=config["fixed"],
            ).fit
            fit = fit._replace(_ends=searched._ends, starts_at_best=searched.starts_at_best)
        fit.save(folder / f"{slug(label)}.npz")
        print(f"{fit}\n", flush=True)
        fits[label] = fit
    table = report.table(fits)
    print(table)
    for suffix in (".txt", ".csv", ".tex", ".html"):
        table.save(folder / f"estimates{suffix}")
    first = next((fit for fit in fits.values() if fit.converged), None)
    if first is not None:
        if config["figures"]:
            by = None if spec_of(model).space.horizon is None else "period"
            report.plot_ccp(model, first, panel, by=by).savefig(folder / "fit.png")
        if config["counterfactual"] or config["changes"]:
            _counterfactual(config, model, first, folder)
    print(f"Results: {folder}", flush=True)
    failed = [label for label, fit in fits.items() if not fit.converged]
    return f"{', '.join(failed)} did not converge." if failed else None
