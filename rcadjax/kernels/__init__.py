"""One step of one particle: estimators, dynamics, noise and the samplers made from them."""
