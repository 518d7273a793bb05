"""Any table, from a file or from memory, as named columns. Nothing here knows of models."""
