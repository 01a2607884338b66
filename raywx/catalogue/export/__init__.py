"""A catalogue in the files that loss models read. No client is needed to write them."""
