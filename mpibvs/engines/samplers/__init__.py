"""What the sampling methods share, the job that runs their replicates, and the paper's BAS and SSBM."""
