"""The latent-variable deep Gaussian process."""
