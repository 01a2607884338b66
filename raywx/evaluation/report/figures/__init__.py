"""The report's figures, drawn without pyplot, so that no backend is chosen."""
