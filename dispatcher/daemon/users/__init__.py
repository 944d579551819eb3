"""The people who share the daemon: their keys, their settings and their limits."""
