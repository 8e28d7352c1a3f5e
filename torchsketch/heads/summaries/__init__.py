"""The accumulators that the heads read. They sit below the sketches, which build them."""
