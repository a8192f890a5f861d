"""The `entropy` and `divergence` detectors, after P. Oluwasanya, "Anomaly Detection in Wireless
Sensor Networks" (University of Edinburgh, 2015)."""
