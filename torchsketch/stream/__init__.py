"""What all sketches share: checks, waiting rows, centring, counts and the saved format."""
