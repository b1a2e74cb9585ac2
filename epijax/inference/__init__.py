"""The verbs. Starts, regions, profile points, bootstrap draws and backtest origins are lanes of the one engine."""
