"""Everyday fits of two to four parameters, drawn at random and judged against a grid."""
