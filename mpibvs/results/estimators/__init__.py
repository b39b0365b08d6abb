"""From what an engine found to the estimates that a result holds."""
