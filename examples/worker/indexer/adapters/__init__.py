"""The disk and SQLite in production, and dictionaries in tests."""
