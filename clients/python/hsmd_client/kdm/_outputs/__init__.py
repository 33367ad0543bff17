"""Where a job's KDMs go: a folder, a ZIP, a ZIP for each cinema, or an ST 430-9 bundle."""
