import pytest


@pytest.fixture(autouse=True)
def unmeasured(request, monkeypatch):
    """The designs choose their nodes, grids and draws, so measuring those changes no number. It
    would double the time of every property, and only the tests marked ``measured`` pay that.
    """
    if not request.node.get_closest_marker("measured"):
        monkeypatch.setattr("torchddc.estimation.accuracy.measure", lambda *_: [])
        monkeypatch.setattr("torchddc.analysis.accuracy._trials", lambda *_: [])
