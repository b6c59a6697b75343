"""This package reads what earlier releases have stored. No other package knows of them."""
