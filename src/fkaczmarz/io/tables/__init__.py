"""Tables with named columns: which of them are data, and the readers of typed ones."""
