"""A book's P&L under moves of the market. docs/risk.md explains the method."""
