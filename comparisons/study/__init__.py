"""Plan a study, run it here or on a cluster, and store its runs."""
