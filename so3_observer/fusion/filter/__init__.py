"""A Kalman filter on named blocks: their covariance, the one update, and a queue in time."""
