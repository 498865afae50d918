"""The memory limit that Linux control groups put on this process, as under Slurm or Docker."""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

# The file that holds the limit, in versions 2 and 1 of control groups.
LIMIT_FILES = {"cgroup2": "memory.max", "cgroup": "memory.limit_in_bytes"}


def _limit_files(process: Path) -> Iterator[Path]:
    """The limit files of the process's groups and of their parents, whose limits bind it too."""
    groups = {}
    for line in (process / "cgroup").read_text().splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for line in (process / "mountinfo").read_text().splitlines():
        mount, _, system = line.partition(" - ")
        (root, folder), kind = mount.split()[3:5], system.split()[0]
        if kind in groups:
            # A container mounts only its own part of the tree.
            inside = groups[kind].relative_to(
                root if groups[kind].is_relative_to(root) else groups[kind]
            )
            yield from (Path(folder, g, LIMIT_FILES[kind]) for g in (inside, *inside.parents))


def memory_limit(process: Path = Path("/proc/self")) -> float:
    """The tightest limit in bytes. Infinite if there is none, or on another operating system."""
    limits = [math.inf]
    with contextlib.suppress(OSError, ValueError):
        for file in _limit_files(process):
            with contextlib.suppress(OSError, ValueError):  # absent, or "max"
                limits.append(float(file.read_text()))
    return min(limits)
