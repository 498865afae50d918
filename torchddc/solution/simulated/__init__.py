"""The engine for shocks that are integrated by Monte Carlo. Its arrays have the batch first."""
