"""Changes of variables, and other functions from a model to a model."""
