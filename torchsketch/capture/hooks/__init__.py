"""Forward and gradient hooks that take a layer's tensors, in eager and in compiled code."""
