"""Ranks, similarities and distances, each with the range that its sketch allows."""
