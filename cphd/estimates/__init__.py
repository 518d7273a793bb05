"""What is read from the posterior after each scan: states, ids and parents. Begin at `extraction`."""
