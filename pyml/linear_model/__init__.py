"""Logistic regression: the fit itself, and the scikit-learn estimator around it."""
