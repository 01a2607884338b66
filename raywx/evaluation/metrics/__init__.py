"""The scores, and their bootstrap intervals."""
