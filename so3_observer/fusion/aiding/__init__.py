"""The aiding sources. Each has its measurement, start, gate, recovery and tuning together."""
