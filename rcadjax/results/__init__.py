"""A flat outcome goes in, and a result with its tables and plot comes out."""
