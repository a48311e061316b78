"""The mean response of a statistical flow, averaged over windows of time in which it is forced."""
