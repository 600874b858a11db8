"""From a density to a verdict. `sample` and `fit` are two drivers over the folders here."""
