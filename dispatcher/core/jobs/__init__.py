"""A job's life: its buffer, its age, its changes of state, and its recovery by a new daemon."""
