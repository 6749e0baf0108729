"""The mathematics: beliefs, priors, linear estimators, the layer and the stack. Torch alone."""
