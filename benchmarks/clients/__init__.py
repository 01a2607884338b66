"""Scripts that compute a loss from an export in the real clients. See README.md here."""
