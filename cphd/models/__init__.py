"""The typed, frozen parts of a model. Their fields are the keys of the model file."""
