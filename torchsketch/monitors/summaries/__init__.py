"""The accumulators that the monitors read. They sit below the sketches, which build them."""
