"""The merger analyst's tools: screens, market definition, and the markets after a change."""
