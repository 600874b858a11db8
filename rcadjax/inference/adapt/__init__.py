"""Which frame, and which move."""
