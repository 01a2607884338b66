"""A simulated atmosphere whose rare storms have known return levels. See README.md."""
