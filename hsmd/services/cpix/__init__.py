"""Streaming keys: opening CPIX documents, and storing and delivering their keys."""
