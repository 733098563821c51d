"""What every solver shares: result, status, trace, cost counter and errors."""
