"""Reproduction numbers, and the disease-free state that they are taken at."""
