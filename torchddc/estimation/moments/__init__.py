"""The moments that ``SimulatedMoments`` matches: in the data, exactly, and by simulation."""
