"""Several treatments against one control, as a layer over the binary fits."""
