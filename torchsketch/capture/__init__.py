"""Capture a model's tensors as rows. It depends on neither Lightning nor the sketches."""
