"""A trained run applied to a GCM. No Ray."""
