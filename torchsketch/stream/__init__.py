"""What all sketches share: validation, the queue, centring, merging and saving."""
