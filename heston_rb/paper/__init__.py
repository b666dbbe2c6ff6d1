"""The experiments of section 5 of Mayerhofer and Urban, arXiv:1408.2709."""
