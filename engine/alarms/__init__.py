"""From steps and units to alarms: what is normal now, and what has stood long enough to show."""
