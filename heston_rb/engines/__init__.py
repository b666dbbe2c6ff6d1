"""The ways to price a contract, side by side. No engine imports another."""
