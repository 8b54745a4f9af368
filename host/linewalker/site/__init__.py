"""Site files: what is installed, and how it is measured. See docs/site-files.md."""
