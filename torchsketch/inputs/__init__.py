"""Convert the tensors, arrays and tables that users pass."""
