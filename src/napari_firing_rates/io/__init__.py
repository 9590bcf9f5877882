"""Reading movies, ROIs and tables; writing results."""
