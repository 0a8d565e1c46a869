"""Logistic regression on the digits."""
