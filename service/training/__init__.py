"""Training jobs: rows in the database that a runner turns into versions."""
