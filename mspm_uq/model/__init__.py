"""What a user describes: states, nets, transitions, shocks, time laws and expressions."""
