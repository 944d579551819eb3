"""The machines that the daemon knows of, present or not, and the networks that their models make."""
