# How far does a higher price cut smoking? States change their taxes at different times (Stock and
# Watson's panel). docs/panels_and_cutoffs.md walks through it, and says where to get the file.
data:
  path: ../../shared/data/cigarettes.csv
  outcome: {column: packpc, log: true}
  treatment: {column: avgprs, log: true}
  instrument: tax
  absorb: [state, year]
  cluster: state
  labels:
    packpc: packs per person
    avgprs: price
model:
  instrument_type: general
  treatment_type: dose
  random_state: 0
output: runs/cigarettes
