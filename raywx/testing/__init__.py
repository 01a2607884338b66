"""Synthetic data and training tasks, for the demo, the tests and the benchmarks."""
