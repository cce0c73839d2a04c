"""Run episodes, match budgets, store results and measure speed."""
