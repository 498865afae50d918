"""The simulated likelihood under normal shocks."""
