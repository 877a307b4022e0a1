"""Scoring, summaries, plots and the page."""
