# The claims of Section 5 are measured on the data of Figures 2 and 3.
defaults:
  - fig2@fig2
  - fig3@fig3
  - _self_
