"""The linear Gaussian approximation: Kalman filter, smoother and their gradients."""
