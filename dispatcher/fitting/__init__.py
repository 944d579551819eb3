"""Fits a config to recorded traffic: its users and job sizes, and from an export its engines too."""
