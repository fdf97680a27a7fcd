"""How the minimum over the controls in Section 4 is found quickly."""
