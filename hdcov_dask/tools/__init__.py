"""Converting, inspecting and simulating data."""
