"""The particle filter, which estimates the true likelihood without bias."""
