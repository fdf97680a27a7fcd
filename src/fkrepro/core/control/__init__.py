"""Fast ways to the minimum over the controls, which the policies of Section 4 need."""
