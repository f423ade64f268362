"""Into a storage: from arguments, other libraries, a field's notation, or another storage."""
