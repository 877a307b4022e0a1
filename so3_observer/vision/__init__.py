"""Camera models, calibration files and marker detection."""
