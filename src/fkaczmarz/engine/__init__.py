"""From rows to a summary, from a summary to β, and the last check, which gives the status."""
