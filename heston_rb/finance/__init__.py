"""The vocabulary of pricing: parameters, contracts, market data, payoffs and results."""
