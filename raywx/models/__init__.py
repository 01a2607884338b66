"""The linear models, the networks, the noise and the losses. They use no Ray and no files."""
