"""Evidence for association that the model does not hold, and that is learnt from the data."""
