"""Benchmarks: each ratio from one run, side by side, on equal work."""
