"""Reading and writing matrices, tables, frames and image folders."""
