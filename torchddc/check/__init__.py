"""The command that checks a device against the CPU."""
