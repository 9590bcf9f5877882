"""Rates and tuning fitted directly to fluorescence (Ganmor et al. 2016)."""
