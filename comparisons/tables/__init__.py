"""Turn the stored runs into tables and a recommendation."""
