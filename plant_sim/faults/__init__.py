"""What can come between the DCS and a client: lags, a stopped PLC, analysers and failing devices. No I/O."""
