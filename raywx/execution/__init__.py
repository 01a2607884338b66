"""Starting or joining Ray, and a pool of workers that survives their loss."""
