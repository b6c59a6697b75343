"""This package finds the user's code, packs it for the workers, and names its errors."""
