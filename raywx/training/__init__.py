"""Sharded training of the networks, for both steps.

One step of the optimiser goes from `coordinator` to `actor`, `shard` and `objectives`, and ends in
`raywx.models.losses`. `tasks` says what the networks read and what they should match.
"""
