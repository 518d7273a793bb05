"""Draw the figures and write the page and the table files."""
