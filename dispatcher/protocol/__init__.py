"""Versioned MQTT topics and messages, and the reconnecting client."""
