"""One posterior for each of many data sets: calibration, and speed beside peers."""
