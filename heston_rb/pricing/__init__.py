"""From a user's contracts to results: books, models and the choice of engine."""
