"""The leading eigenpair or singular pair of a matrix known by its products with vectors."""
