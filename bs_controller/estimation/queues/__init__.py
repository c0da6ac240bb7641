"""The estimator of the sources that have a queue."""
