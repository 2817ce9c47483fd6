"""Devices, market blocks, compiling, linear solves, progress and checkpoints."""
