"""Random streams, the ledger and the rolling horizon."""
