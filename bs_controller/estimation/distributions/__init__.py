"""The whole distributions of the timestamps, for a policy that needs more than their means."""
