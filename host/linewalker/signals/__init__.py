"""What every diagnosis does to a signal first: resample it, despike it, and learn its noise."""
