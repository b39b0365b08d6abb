"""The commands on rank 0, one file each. `plan.py` checks their settings, and `analysis.py` has their shared steps."""
