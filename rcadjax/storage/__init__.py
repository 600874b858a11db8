"""Checkpoints: the stored format, its migrations, and when to save."""
