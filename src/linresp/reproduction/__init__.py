"""The reproduction of the paper. Nothing in the library imports it."""
