"""The agents: their places, their reports, their health, and who is to blame for a loss."""
