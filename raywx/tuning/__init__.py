"""Sweeps with Ray Tune: the search space, the trials and their ranking."""
