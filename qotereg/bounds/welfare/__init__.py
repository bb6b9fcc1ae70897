"""Welfare criteria: the features of the joint distribution that a policy maximizes."""
