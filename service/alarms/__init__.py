"""Alarms of streams and of units: events that operators acknowledge, shelve and accept."""
