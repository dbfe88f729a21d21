"""Expressions: their parser, their operations, and the curves that they call."""
