"""Tables, figures and a page from stored results."""
