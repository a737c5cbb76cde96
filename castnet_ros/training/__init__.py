"""Simulation, samples, the training loop and recipes."""
