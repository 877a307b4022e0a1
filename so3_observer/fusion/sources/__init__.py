"""One module a sensor's model. Each makes measurements, and never touches the covariance."""
