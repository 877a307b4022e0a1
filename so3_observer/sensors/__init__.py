"""One module an input, which makes its samples usable."""
