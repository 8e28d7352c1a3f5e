"""The summaries that a stream keeps of its rows. The sketches choose among them."""
