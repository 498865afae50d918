"""The distributions of the shocks that the agent sees and we do not: one file for each family."""
