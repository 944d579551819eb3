"""Simulated machines on a virtual clock."""
