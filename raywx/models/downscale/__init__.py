"""Step 2: ridge regression and noise, and how they combine with the networks."""
