"""What users write on their own code: decorators and markers, and the record of them."""
