"""Pure array code: integrate, differentiate and optimise many lanes. It knows no names, tables or files."""
