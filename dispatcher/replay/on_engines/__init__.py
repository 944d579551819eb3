"""Replay on simulated LLM engines, behind the real core or behind a plain router."""
