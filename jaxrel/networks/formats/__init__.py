"""Networks in files: BIF, XDSL and jaxrel's own archive."""
