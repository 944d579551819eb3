"""Durable jobs and results."""
