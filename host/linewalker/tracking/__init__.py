"""Findings into events: confirmed, associated, grown, ended and withdrawn."""
