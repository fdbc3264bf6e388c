"""Samplers that serve any `Target`: NUTS and the Laplace approximation."""
