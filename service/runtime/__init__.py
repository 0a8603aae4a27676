"""What every process stands on: settings, the database, child processes, logs and errors."""
