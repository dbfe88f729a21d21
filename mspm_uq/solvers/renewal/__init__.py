"""The Markov-renewal solver."""
