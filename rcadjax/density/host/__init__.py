"""Models that JAX cannot trace: callbacks and worker pools."""
