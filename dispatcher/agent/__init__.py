"""The edge side. It starts without numpy or ortools."""
