"""`sample` beside posteriordb's reference draws."""
