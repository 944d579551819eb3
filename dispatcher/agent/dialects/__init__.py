"""How each kind of engine is asked to begin and to continue."""
