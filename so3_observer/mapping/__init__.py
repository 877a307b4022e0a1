"""The map that keeps itself up to date, with `update_map`."""
