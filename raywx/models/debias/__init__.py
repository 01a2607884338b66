"""Step 1's linear correction, and the shrinkage of corrections that are mostly noise."""
