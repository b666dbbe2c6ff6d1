"""Plain data and small numerical tools that every layer shares."""
