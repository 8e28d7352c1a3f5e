"""Find the padding mask of each layer, and align it with the layer's rows."""
