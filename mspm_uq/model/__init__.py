"""The checked state model and net."""
