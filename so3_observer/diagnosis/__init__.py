"""Watches sensors whose numbers look plausible, and names what is wrong with them."""
