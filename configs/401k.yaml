# Does joining a 401(k) plan raise net financial assets (in $1,000)? People choose whether to
# join, but their employer decides whether they may.
data:
  dataset: 401k
  outcome: nettfa
  treatment: p401k
  instrument: e401k
  covariates: [inc, age, marr, male, fsize]
model:
  random_state: 0
output: runs/401k
