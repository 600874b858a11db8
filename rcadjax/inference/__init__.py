"""`sample`: its stages, their checks, and its result."""
