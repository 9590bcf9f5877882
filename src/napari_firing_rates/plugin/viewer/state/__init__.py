"""What the workspace holds: recordings, ROIs, the values in the forms, and results."""
