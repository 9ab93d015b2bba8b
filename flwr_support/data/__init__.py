"""What tables hand to sites: feature names, and rows as arrays."""
