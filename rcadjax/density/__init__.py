"""From a user's log-density to partial derivatives: pytrees, bounds, frames, host models."""
