"""The simulated network, and the compiled loop that fuses it with a policy."""
