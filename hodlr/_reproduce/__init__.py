"""The experiments of the paper, with the references, tables and plots that they need."""
