"""How a parameter is defined, every definition, and parameter files."""
