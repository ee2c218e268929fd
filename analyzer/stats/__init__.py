"""What `canproof stats` reports. `statistics` works the figures out, and `text` and `html` show them."""
