"""Array numerics that know nothing of models or filters."""
