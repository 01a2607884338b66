"""The run configuration: its schema, and reading it from YAML and overrides."""

from raywx.config.loading import for_run

__all__ = ["for_run"]
