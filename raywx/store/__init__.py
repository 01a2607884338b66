"""What raywx writes: run folders, wavelet stores, checkpoints and outputs, on disk or on S3."""
