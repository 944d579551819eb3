"""Scheduling mathematics: arrays in, arrays out."""
