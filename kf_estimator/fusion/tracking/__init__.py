"""The one loop that takes rows to records, and the track that it changes."""
