"""Frequent Directions and Co-occurring Directions. Start with the algorithm in ``_shrink.py``."""
