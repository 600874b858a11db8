"""Maps from a standard normal to the user's parameters, and how they are fitted."""
