"""What is counted of a run: the only code, but for an oracle, that reads the truth."""
