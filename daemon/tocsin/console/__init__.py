"""The web console, its controls and the metrics."""
