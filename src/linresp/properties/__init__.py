"""What is true of an expression, at a model's parameters and over its states."""
