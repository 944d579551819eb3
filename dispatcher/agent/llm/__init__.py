"""What the LLM backends share."""
