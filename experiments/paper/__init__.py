"""The paper's figures, table and counterexample."""
