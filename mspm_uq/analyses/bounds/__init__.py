"""[imprecise]: bounds on the answer, over parameters that are known only by intervals."""
