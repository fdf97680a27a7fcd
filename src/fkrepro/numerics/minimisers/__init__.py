"""Minimising many functions of a control at once, over a box."""
