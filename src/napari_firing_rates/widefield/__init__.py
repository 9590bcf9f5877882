"""Population rates from wide-field movies (Stern et al. 2020)."""
