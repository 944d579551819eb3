"""The slot clock, and the code that carries out the core's effects."""
