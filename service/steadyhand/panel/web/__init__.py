"""The trend page, and the HTTP server that it shares with monitoring."""
