"""JSON Schemas of the site file and of the events."""
