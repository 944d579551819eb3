"""What runs next: the ranking, the snapshot for the engines' plan, and carrying that out."""
