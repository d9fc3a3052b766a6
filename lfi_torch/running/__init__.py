"""The driver: it runs simulations, keeps them, and calls a method."""
