"""Learning from a history in time order: delays, dynamics, and how the error drifts."""
