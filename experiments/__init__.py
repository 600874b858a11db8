"""Figures, benchmarks and reference posteriors. Run each with make."""
