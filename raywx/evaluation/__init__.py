"""Scores, baselines and the report."""

import importlib.util


def has_baselines() -> bool:
    """Whether xsdba is installed. This does not import it."""
    return importlib.util.find_spec("xsdba") is not None
