"""Readers of users' text files: tables, cells and traces."""
