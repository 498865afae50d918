"""The likelihood: each engine's terms for the records, and how they combine into agents'."""
