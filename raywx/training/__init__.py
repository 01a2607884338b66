"""Shards, their Ray actors, the coordinator and checkpoints."""
