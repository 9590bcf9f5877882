"""napari's layers and sliders, as views of the workspace."""
