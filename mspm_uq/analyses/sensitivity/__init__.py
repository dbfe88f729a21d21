"""What drives the answer: `drivers`, and the methods of [sensitivity]."""
