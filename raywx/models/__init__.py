"""The closed-form start, the networks, the noise and the losses. No Ray and no files."""
