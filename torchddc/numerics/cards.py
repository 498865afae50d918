"""Whether this build of PyTorch can use an NVIDIA card, and which build could.

Nothing here runs on a card, so asking takes none of its memory and does not disturb another job.
"""

import functools
import os
import re
import shutil
import subprocess
from typing import NamedTuple

import torch


class Card(NamedTuple):
    """A card's name, its compute capability (70 for 7.0), and its driver's major version."""

    name: str
    capability: int | None
    driver: int | None


@functools.cache
def installed_card() -> Card | None:
    """The first card that the driver lists, whether or not PyTorch sees it."""
    program = shutil.which("nvidia-smi")
    if program is None or os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1", "NoDevFiles"):
        return None
    # Old drivers do not know compute_cap.
    for fields in ("name,driver_version,compute_cap", "name,driver_version"):
        command = [program, f"--query-gpu={fields}", "--format=csv,noheader"]
        try:
            listed = subprocess.run(command, capture_output=True, text=True, timeout=10).stdout
        except (OSError, subprocess.SubprocessError):
            return None
        if found := re.match(r"([^,\n]+), (\d+)[\d.]*(?:, (\d+)\.(\d))?", listed):
            name, driver, major, minor = found.groups()
            return Card(name, int(major + minor) if major else None, int(driver))
    return None


def has_kernels(capability: int, architectures: list[str]) -> bool:
    """Whether a build for ``architectures``, such as sm_80 and compute_90, runs on a card.

    Machine code (sm) also runs on later cards of its generation, and PTX (compute) on all later
    cards.
    """
    built = re.findall(r"(sm|compute)_(\d+)", " ".join(architectures))
    return not built or any(
        int(number) <= capability and (kind == "compute" or int(number) // 10 == capability // 10)
        for kind, number in built
    )


def suitable_build(card: Card) -> str:
    """The build of PyTorch that serves this card with its driver."""
    if card.driver is not None and card.driver < 525:
        return "a build for CUDA 11.8, which PyTorch has up to 2.7"
    old_driver = card.driver is not None and card.driver < 580
    if card.capability is not None and card.capability >= 100:
        return "a build for CUDA 12.8" + ("" if old_driver else " or later")
    if old_driver or (card.capability is not None and card.capability < 75):
        return "a build for CUDA 12.6 (on Linux, pip install torch==2.7.1)"
    return "a build for CUDA 12.6 or later"


def obstacle(index: int | None = None) -> str | None:
    """Why PyTorch cannot use a card that is there, with the remedy. Otherwise None."""
    if torch.cuda.is_available():
        if torch.version.hip or (index or 0) >= torch.cuda.device_count():
            return None
        major, minor = torch.cuda.get_device_capability(index)
        if has_kernels(10 * major + minor, torch.cuda.get_arch_list()):
            return None
        listed = installed_card()
        driver = None if listed is None else listed.driver
        card = Card(torch.cuda.get_device_name(index), 10 * major + minor, driver)
        cause = f"it has no kernels for compute capability {major}.{minor}"
    elif (listed := installed_card()) is None:
        return None
    elif torch.version.cuda is None:
        card, cause = listed, "it is a build for the CPU alone"
    elif (listed.driver or 0) < {"11": 450, "12": 525}.get(torch.version.cuda[:2], 580):
        card, cause = listed, f"driver {listed.driver} is too old for its CUDA {torch.version.cuda}"
    else:
        return (
            f"PyTorch {torch.__version__} cannot start CUDA on the {listed.name}, though the build "
            "suits the driver. Check CUDA_VISIBLE_DEVICES, and that the job was given a GPU."
        )
    return (
        f"PyTorch {torch.__version__} cannot use the {card.name}: {cause}. Install "
        f"{suitable_build(card)}; pytorch.org lists the commands."
    )
