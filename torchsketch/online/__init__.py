"""Heads that are learned during the one pass, with a sketch as their preconditioner."""
