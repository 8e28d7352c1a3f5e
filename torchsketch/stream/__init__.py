"""What all sketches share: validation, buffering, centring, merging and saving."""
