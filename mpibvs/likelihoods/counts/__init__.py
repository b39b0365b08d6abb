"""What the binomial and Poisson likelihoods share: reading counts, and overdispersion."""
