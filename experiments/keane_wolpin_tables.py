"""Keane and Wolpin's models against respy's values on shared draws, and against the 1994 tables.

python -m experiments.keane_wolpin_tables data=FOLDER reference=FOLDER [device=cuda]
"""

from pathlib import Path

import numpy as np
import pandas as pd

import torchddc as ddc
from experiments.common import options, show, verdict

# respy 2.1.1: the mean log-likelihood for each person, and the initial Emax.
SAME_DRAWS = {
    "one": (-383.74243175923834, 358142.6855914133),
    "three": (-448.3228343767785, 510396.5932678668),
    "basic": (-53.724252111154684, 184547.13041907415),
    "extended": (-57.394472288681044, 234976.2201070299),
}
# Table 6: the mean and s.d. of the subsidy's effect on schooling, and experience in a and b.
TABLE_6 = {
    "one": ((1.44, -3.43, 2.19), (0.18, 0.94, 0.89)),
    "two": ((1.12, -2.71, 2.08), (0.22, 0.53, 0.43)),
    "three": ((1.67, -1.27, -0.236), (0.2, 0.18, 0.1)),
}
SUBSIDY = {"one": 500, "two": 1000, "three": 2000}


def respy_panel(folder):
    """The panel that respy simulated from set one."""
    frame = pd.read_csv(Path(folder) / "kw_94_one_panel.csv")
    frame["in_school"] = frame["Lagged_Choice_1"] == "edu"
    state = {
        "exp_a": "Experience_A",
        "exp_b": "Experience_B",
        "schooling": "Experience_Edu",
        "in_school": "in_school",
    }
    return ddc.Panel.from_frame(frame, agent="Identifier", state=state, outcomes=["wage"])


def same_draws(folder, name, device=None):
    with np.load(Path(folder) / "same_draws.npz") as archive:
        draws, likelihood_draws = archive["z_sol"], archive["z_est"]
    if name in ("one", "three"):
        model = ddc.models.keane_wolpin_94(
            name, draws=draws[..., :4], likelihood_draws=likelihood_draws[:, :4]
        )
        panel = respy_panel(folder)
    else:
        model = ddc.models.keane_wolpin_97(
            name, horizon=11, draws=draws, likelihood_draws=likelihood_draws
        )
        panel = ddc.datasets.keane_wolpin_97(folder)
    model = model.to(device or model.device)
    first = (
        ddc.solve(model, model.defaults)
        .to_frame(ccp=False)
        .query("period == 0 and schooling == 10")
    )
    return float(ddc.log_likelihood(model, model.defaults, panel, by_agent=True).mean()), first[
        "value"
    ].iloc[0]


def emax_table(reference, name, device, draws=4096, seeds=8):
    """The published states' Emax, as the mean and standard error over scrambled Sobol sets."""
    table = pd.read_csv(Path(reference) / "kw_94_emax.csv").query(f"model == 'kw_94_{name}'")
    table = table.assign(
        schooling=table["exp_edu"], in_school=(table["lagged_choice"] == "edu").astype(int)
    )
    values = []
    for seed in range(seeds):
        model = ddc.models.keane_wolpin_94(name, draws=draws, seed=seed).to(device)
        values.append(table.merge(ddc.solve(model, model.defaults).to_frame(ccp=False))["value"])
    table = table.assign(ours=np.mean(values, 0), our_error=np.std(values, 0, ddof=1) / seeds**0.5)
    return table.assign(
        z=(table["ours"] - table["emax"]) / np.hypot(table["std_error"], table["our_error"])
    )


def choice_shares(frame):
    return pd.crosstab(frame["period"], frame["choice"], normalize="index").to_numpy()


def tuition_effect(name, agents, draws, device=None):
    """The change in the stocks at the start of the last period, by the same shocks."""
    model = ddc.models.keane_wolpin_94(name, draws=draws)
    model = model.to(device or model.device)
    theta = model.vector(
        edu_college=float(model.defaults[model.names.index("edu_college")])
        + np.array([0, SUBSIDY[name]])
    )
    last = ddc.simulate(model, theta, agents=agents).to_frame().query("period == 39")
    return last.groupby("replication")[["schooling", "exp_a", "exp_b"]].mean().diff().to_numpy()[1]


def main():
    given = options(data=None, reference=None, agents=40_000, draws=4096)
    rows = []
    for name, known in SAME_DRAWS.items():
        ours = same_draws(Path(given.data) / "keane_wolpin", name, given.device)
        rows.append([name, *ours, np.abs(np.divide(ours, known) - 1).max()])
    show(
        "The same draws as respy",
        rows,
        ["model", "log-likelihood", "initial Emax", "relative gap"],
        12,
    )
    checks = {"same draws within 1e-9": max(row[-1] for row in rows) < 1e-9}

    table = pd.concat(emax_table(given.reference, name, given.device) for name in ("one", "three"))
    show(
        "Emax",
        table[
            [
                "model",
                "period",
                "exp_a",
                "exp_b",
                "schooling",
                "emax",
                "std_error",
                "ours",
                "our_error",
                "z",
            ]
        ],
        digits=8,
    )
    checks[f"Emax within simulation error (largest |z| {table['z'].abs().max():.2f})"] = (
        table["z"].abs().max() < 3.5
    )

    rows = []
    for number, (name, (mean, spread)) in enumerate(TABLE_6.items(), 1):
        model = ddc.models.keane_wolpin_94(name, draws=given.draws).to(given.device)
        shares = choice_shares(ddc.simulate(model, model.defaults, agents=given.agents).to_frame())
        published = pd.read_csv(
            Path(given.reference) / f"kw_94_wp_table_2_{number}.csv", index_col=0
        ).to_numpy()
        gap = np.abs(shares - published).max()
        checks[f"set {name}: choice shares within 0.05 (largest gap {gap:.3f})"] = gap < 0.05
        effect = tuition_effect(name, given.agents, given.draws, given.device)
        rows += zip([name] * 3, ["schooling", "exp_a", "exp_b"], effect, mean, spread, strict=True)
        checks[f"set {name}: tuition effects within one s.d."] = (
            np.abs(effect - mean) < spread
        ).all()
    show("Table 6", rows, ["set", "stock", "ours", "published", "s.d."], 3)
    verdict(checks)


if __name__ == "__main__":
    main()
