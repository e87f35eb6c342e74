"""Stored rows → tables, doubts and the verdicts that any filter gets, all as data."""
