"""Wall time of the command from a cold process, beside that of importing torch.

python -m experiments.cold_start
"""

import os
import subprocess
import sys
import tempfile

import numpy as np

from experiments.common import show, timed

COMMANDS = {
    "import torch": ["-c", "import torch"],
    "import torch, pandas and hydra": ["-c", "import torch, pandas, hydra"],
    "import torchddc": ["-c", "import torchddc"],
    "the command, one small fit": [
        "-m",
        "torchddc",
        "estimator=nfxp",
        "replications=2",
        "figures=false",
    ],
    "the main job, without figures": ["-m", "torchddc", "figures=false"],
    "the main job": ["-m", "torchddc"],
}


def run(arguments):
    """Seconds in a new folder, with bytecode cached as it is after an install."""
    environment = {k: v for k, v in os.environ.items() if k != "PYTHONDONTWRITEBYTECODE"}
    with tempfile.TemporaryDirectory() as folder:
        options = {"cwd": folder, "env": environment, "check": True, "capture_output": True}
        return timed(lambda: subprocess.run([sys.executable, *arguments], **options), 0)[2]


if __name__ == "__main__":
    rounds = [[run(arguments) for arguments in COMMANDS.values()] for _ in range(5)]
    seconds = np.median(rounds, 0)
    rows = zip(COMMANDS, seconds, seconds / seconds[0], strict=True)
    show("From a cold process", rows, ["work", "seconds", "against torch"], 3)
