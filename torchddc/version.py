"""The release. A Monte Carlo store resumes only from results of the same one."""

__version__ = "0.3.0"
