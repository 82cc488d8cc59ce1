"""Loops that act on each other: finding them, what a change of one does to the rest, and tuning them as a set."""
