"""Sweeps: one model solved for many values, with every run checked."""
