"""The user's own fitted statsmodels models, as the two arms' marginals."""
