"""`aoi-testbed report`: results as one HTML page, and as figures for a paper."""
