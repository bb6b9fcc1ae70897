"""How tables, numbers and axes are drawn. It knows nothing of fits."""
