"""Progress lines and checkpoints for long fits."""

import sys
import time
from pathlib import Path

import torch

from torchddc.errors import StorageError
from torchddc.numerics.optimizer import State
from torchddc.numerics.progress import is_progress_hidden
from torchddc.numerics.storage import PathLike, read_archive, write_archive

KIND, VERSION = "torchddc checkpoint", 1
QUIET_SECONDS = 5.0
SAVE_SECONDS = 1.0
# A log or a notebook gets a line this often, from a search over at least so many cells in all
# programmes. Watching would slow a smaller one.
LOG_SECONDS, LOGGED_CELLS = 60.0, 2000


class Monitor:
    """Watches a search. A checkpoint resumes only if the fit has the same ``identity``.

    ``cells`` counts the states that each step solves for, over all of a member's programmes.
    """

    def __init__(
        self,
        progress: bool | None,
        checkpoint: PathLike | None,
        identity: dict[str, object],
        cells: int = 0,
    ) -> None:
        self._shown = bool(progress)
        self._interval = 1.0
        quiet = 0.0
        if progress is None and sys.stderr is not None and not is_progress_hidden():
            self._shown = sys.stderr.isatty() or cells >= LOGGED_CELLS
            quiet = QUIET_SECONDS
            if not sys.stderr.isatty():
                quiet = self._interval = LOG_SECONDS
        self._path, self._identity = checkpoint, identity
        self.active = self._shown or checkpoint is not None
        self._began = time.monotonic()
        self._next_line = self._began + quiet
        self._next_save = self._began

    def resume(self, device: torch.device) -> State | None:
        """The saved state, if there is one."""
        if self._path is None or not Path(self._path).expanduser().exists():
            return None
        header, tensors = read_archive(self._path, KIND, VERSION)
        options = {name: value for name, value in self._identity.items() if name != "model"}
        if changed := [name for name, value in options.items() if header.get(name) != value]:
            raise StorageError(
                f"The checkpoint {self._path} belongs to a fit with other {' and '.join(changed)}. "
                "Name another file, or delete this one."
            )
        # An early checkpoint has no fingerprint. Like any, it must give its likelihood again.
        if header.get("model", self._identity["model"]) != self._identity["model"]:
            raise StorageError(
                f"The checkpoint {self._path} belongs to another model. Name another file, or "
                "delete this one."
            )
        return {name: tensor.to(device) for name, tensor in tensors.items()}

    def __call__(self, state: State) -> None:
        now = time.monotonic()
        if self._path is not None and now >= self._next_save:
            write_archive(self._path, KIND, VERSION, self._identity, state)
            self._next_save = now + SAVE_SECONDS
        if self._shown and now >= self._next_line:
            self._next_line = now + self._interval
            running = f"  {len(state['value'])} running" if len(state["final"]) > 1 else ""
            print(
                f"{now - self._began:7.0f} s  iteration {int(state['iterations'].max()):3d}  "
                f"log-likelihood {float(state['value'].nanmean()):.4f}  "
                f"distance {float(state['distance'].nan_to_num().max()):.2g}{running}",
                file=sys.stderr,
                flush=True,
            )
