"""Reading tables as people have them, and writing outputs safely."""
