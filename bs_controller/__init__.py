"""The base station: estimator, policies, bounds and the slot loop."""
