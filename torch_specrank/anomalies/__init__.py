"""Alarms on rows that are unlike the normal ones."""
