"""Progress lines and checkpoints for long fits."""

import sys
import time
from pathlib import Path

import torch

from torchddc.errors import StorageError
from torchddc.numerics.optimizer import State
from torchddc.numerics.storage import PathLike, read_archive, write_archive

KIND, VERSION = "torchddc checkpoint", 1
QUIET_SECONDS = 5.0
SAVE_SECONDS = 1.0


class Monitor:
    """Watches a search. A checkpoint resumes only if the fit has the same ``identity``."""

    def __init__(
        self, progress: bool | None, checkpoint: PathLike | None, identity: dict[str, object]
    ) -> None:
        self._shown = (
            sys.stderr is not None and sys.stderr.isatty() if progress is None else progress
        )
        self._path, self._identity = checkpoint, identity
        self.active = self._shown or checkpoint is not None
        self._began = time.monotonic()
        self._next_line = self._began + (QUIET_SECONDS if progress is None else 0)
        self._next_save = self._began

    def resume(self, device: torch.device) -> State | None:
        """The saved state, if there is one."""
        if self._path is None or not Path(self._path).expanduser().exists():
            return None
        header, tensors = read_archive(self._path, KIND, VERSION)
        # An early checkpoint has no fingerprint. Like any, it must give its likelihood again.
        if header.get("model", self._identity["model"]) != self._identity["model"]:
            raise StorageError(
                f"The checkpoint {self._path} belongs to another model. Name another file, or "
                "delete this one."
            )
        options = {name: value for name, value in self._identity.items() if name != "model"}
        if changed := [name for name, value in options.items() if header.get(name) != value]:
            raise StorageError(
                f"The checkpoint {self._path} belongs to a fit with other {' and '.join(changed)}. "
                "Name another file, or delete this one."
            )
        return {name: tensor.to(device) for name, tensor in tensors.items()}

    def __call__(self, state: State) -> None:
        now = time.monotonic()
        if self._path is not None and now >= self._next_save:
            write_archive(self._path, KIND, VERSION, self._identity, state)
            self._next_save = now + SAVE_SECONDS
        if self._shown and now >= self._next_line:
            self._next_line = now + 1
            running = f"  {len(state['value'])} running" if len(state["final"]) > 1 else ""
            print(
                f"{now - self._began:7.0f} s  iteration {int(state['iterations'].max()):3d}  "
                f"log-likelihood {float(state['value'].nanmean()):.4f}  "
                f"distance {float(state['distance'].nan_to_num().max()):.2g}{running}",
                file=sys.stderr,
                flush=True,
            )
