"""Readers of books and quotes, and writers of results."""
