"""The line models and estimators of Tatara and Kowalczuk (2024), which a site may choose."""
