"""Reshape, pool and pair captured tensors, so that they become matrices of rows."""
