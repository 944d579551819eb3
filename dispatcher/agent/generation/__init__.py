"""One generation on an engine, whatever API it came by."""
