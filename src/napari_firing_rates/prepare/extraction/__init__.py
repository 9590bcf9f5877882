"""From a movie and its ROIs to traces, free of neuropil and of neighbours."""
