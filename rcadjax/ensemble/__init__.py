"""Many particles: the step loop, cut into blocks and spread over cores and devices."""
