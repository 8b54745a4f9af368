"""What every diagnosis does to a signal first: resample, despike, scale and whiten it."""
