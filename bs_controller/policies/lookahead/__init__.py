"""What `mw-penalty` works out before a run: the worth of a delivery, and when it pays its cost."""
