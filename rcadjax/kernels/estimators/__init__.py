"""Estimators of the gradient of f. Each is one module that fills in `base.Estimator`."""
