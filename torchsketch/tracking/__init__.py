"""A sketch for each of a model's layers."""
