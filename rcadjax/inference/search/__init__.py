"""Where the mass is."""
