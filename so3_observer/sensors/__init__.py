"""One module an input, with the checks on it."""
