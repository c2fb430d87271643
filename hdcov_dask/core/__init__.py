"""What every layer shares: errors, options, the design, identity and atomic writes."""
