"""The exact and the randomised sketches, and ``MomentSketch``. Import them from ``torchsketch``."""
