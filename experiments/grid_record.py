"""Hold every fit of the invariance grid to those of another checkout.

python -m experiments.grid_record save=FILE      in the checkout that is trusted
python -m experiments.grid_record against=FILE   in the one that has changed
"""

import json
import time
import warnings
from pathlib import Path
from unittest import mock

import numpy as np

from experiments.common import options, show, verdict
from tests.invariance.designs import Design, sample
from tests.invariance.grid import GRID

# Two searches for one maximum agree to this share of a standard error, as do their errors.
SAME = 1e-3


def fit_of(design):
    model = design.model()
    panel = design.panel(sample(design))
    began = time.process_time()
    fit = design.estimate(model, panel)
    return {
        "design": design._asdict(),
        "seconds": time.process_time() - began,
        "status": int(fit.status),
        "estimates": fit.last_params.tolist(),
        "errors": fit.std_errors.nan_to_num().tolist(),
    }


def gaps(new, old):
    """The largest changes in an estimate and in an error, in standard errors."""
    unit = np.where(np.array(old["errors"]) > 0, old["errors"], 1.0)
    return [np.max(np.abs(np.subtract(new[k], old[k])) / unit) for k in ("estimates", "errors")]


def main():
    given = options(save=None, against=None)
    warnings.simplefilter("ignore")
    designs = [design for design in GRID if design.closed_form]
    if given.against:  # a new feature or refusal deals the grid anew
        before = json.loads(Path(given.against).read_text())
        designs = [Design(**old["design"]) for old in before.values()]
    with mock.patch("torchddc.estimation.accuracy.measure", lambda *_: []):
        fits = {str(design): fit_of(design) for design in designs}
    if given.save:
        Path(given.save).write_text(json.dumps(fits))
    if not given.against:
        return
    rows = [
        [name, old["status"], fits[name]["status"], *gaps(fits[name], old)]
        for name, old in before.items()
    ]
    changed = [row for row in rows if row[1] != row[2] or not max(row[3:]) <= SAME]
    show("Fits that differ", changed, ["design", "status before", "now", "estimate", "error"])
    seconds = np.array([[old["seconds"], fits[name]["seconds"]] for name, old in before.items()])
    print(f"{len(rows)} fits took {seconds[:, 0].sum():.1f} s, and now {seconds[:, 1].sum():.1f} s")
    print(f"Largest changes, in standard errors: {np.max([row[3:] for row in rows], 0)}")
    verdict({"every fit is the same": not changed})


if __name__ == "__main__":
    main()
