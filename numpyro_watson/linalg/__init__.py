"""Scatter matrices and their extreme eigenvectors."""
