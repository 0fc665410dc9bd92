"""Viola's benchmark: every figure is a ratio to a peer in the same run."""
