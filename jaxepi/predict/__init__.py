"""Looking ahead: forecasts, scenarios, predictive checks, backtests and comparisons."""
