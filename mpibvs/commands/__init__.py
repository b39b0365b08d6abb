"""Each command from its settings to its result. The API and the command line are thin fronts over these."""
