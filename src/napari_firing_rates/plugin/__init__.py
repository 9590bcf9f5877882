"""The napari side: reader, samples, layers, plots and widgets."""
