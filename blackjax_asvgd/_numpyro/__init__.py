"""The one place that knows NumPyro."""
