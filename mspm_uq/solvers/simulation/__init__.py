"""The simulators of state models and of Petri nets."""
