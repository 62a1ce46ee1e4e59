"""Controls that saturate: finding their rails, and fitting the law between them."""
