"""Monte Carlo estimators with control variates, MICE and MFMC, and the optimisers built on them."""
