"""Instruments: how strong they are, tests that hold if they are weak, and optimal ones."""
