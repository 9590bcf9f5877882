"""From raw frames to ROI traces and ΔF/F."""
