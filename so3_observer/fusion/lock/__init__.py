"""The only place that trusts the estimate or a source, doubts it, or starts again."""
