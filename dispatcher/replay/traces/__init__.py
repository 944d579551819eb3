"""Recorded traffic: reading it, writing the daemon's own, and fitting a config to it."""
