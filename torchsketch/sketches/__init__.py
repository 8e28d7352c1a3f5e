"""The sketch classes and their algorithms. Import them from ``torchsketch``."""
