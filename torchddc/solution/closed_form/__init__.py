"""The engine for shocks with a closed form. Its arrays have the batch last."""
