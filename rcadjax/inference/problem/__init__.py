"""What the user gave."""
