import sys

import pytest
from hydra.core.global_hydra import GlobalHydra

from torchddc.cli import main


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Run the command in this process, which saves a new one's imports. It must exit with
    ``code``, and gives its output and its errors.
    """
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    monkeypatch.setenv("HYDRA_FULL_ERROR", "1")
    for name in ("tidy_output", "interrupt_on_sigterm", "gc.freeze"):
        monkeypatch.setattr(f"torchddc.cli.main.{name}", lambda: None)
    monkeypatch.setattr("hydra._internal.hydra.configure_log", lambda *_: None)
    monkeypatch.setattr("hydra.core.utils.configure_log", lambda *_: None)

    def run(*arguments, code=0):
        monkeypatch.setattr(sys, "argv", ["torchddc", *arguments])
        monkeypatch.setattr(main.Launch, "folder", None)
        monkeypatch.setattr(main.Launch, "sweep", False)
        GlobalHydra.instance().clear()
        status, (out, err) = main.main(), capsys.readouterr()
        assert status == code, err
        return out, err

    return run
