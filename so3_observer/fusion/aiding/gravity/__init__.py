"""The accelerometer: as gravity's direction, and as a sign of rest."""
