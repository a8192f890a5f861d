"""MQTT topics as channels."""
