"""Contract tests for your own operator, estimator or first stage."""

__all__: list[str] = []
