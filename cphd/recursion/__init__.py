"""The one CPHD recursion, and what it asks of a representation of the intensity."""
