"""The daemon that plays source, base radio and destination."""
