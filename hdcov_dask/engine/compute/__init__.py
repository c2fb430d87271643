"""What is added up over the features, and how that fits into memory."""
