"""Contract tests for your own operator, estimator or first stage.

Each raises an ``AssertionError`` that says what is wrong, so it serves in a script or under pytest.
"""

from torchddc.testing.estimators import check_estimator, check_smoother
from torchddc.testing.operators import check_operator

__all__ = ["check_estimator", "check_operator", "check_smoother"]
