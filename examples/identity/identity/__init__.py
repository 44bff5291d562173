"""Two services that authorize each other by SPIFFE ID. Start at `identity.api`."""
