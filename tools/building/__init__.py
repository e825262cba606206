"""What puts machine code into a wheel. docs/installing.md describes it."""
