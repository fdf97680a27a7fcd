"""The paper's figures, and the report on its claims."""
