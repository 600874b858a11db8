"""The last stages for the paper's six samplers, which have no Metropolis test and so a bias."""
