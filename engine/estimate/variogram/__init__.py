"""The empirical variogram, and five space-time families fitted to it by weighted least squares."""
