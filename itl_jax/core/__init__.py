"""A checked problem and how it is solved. All of it is pure and traceable."""
