"""The read-only web console, and the metrics."""
