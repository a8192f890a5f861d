"""Simulated signals, for the demo, the tests and trying a site without hardware."""
