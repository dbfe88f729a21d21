"""Figures, as matplotlib objects. No global state is read or changed beyond the user's own style."""
