"""What can be learned from decoded traffic."""
