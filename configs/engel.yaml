# How does food's share of the budget fall as spending rises? The head's wage moves spending
# (Blundell, Chen and Kristensen, 2007). docs/curves.md walks through it, and says where to get the file.
data:
  path: ../../shared/data/engel95.rda
  outcome: food
  treatment: logexp
  instrument: logwages
  covariates: [nkids]
  labels:
    food: food's share
    logexp: log spending
model:
  instrument_type: general
  treatment_type: curve
  random_state: 0
output: runs/engel
