"""How tables, numbers and plots are drawn. It knows nothing of fits."""
