"""Finds plainly faulty channels before a diagnosis sees them. See docs/screening.md."""
