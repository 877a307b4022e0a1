"""The four stages and their wiring."""
