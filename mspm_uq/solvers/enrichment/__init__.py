"""State-space enrichment, the discrete-time comparator of the papers."""
