"""From a model to a decision: scenarios compared, and controls optimised."""
