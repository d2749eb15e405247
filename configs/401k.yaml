# Does joining a 401(k) plan raise net financial assets (in $1,000)? People choose whether to
# join, but their employer decides whether they may.
data:
  dataset: 401k
  outcome: nettfa
  treatment: p401k
  instrument: e401k
  covariates: [inc, age, marr, male, fsize]
  labels:
    nettfa: net financial assets ($1,000)
    p401k: joining a 401(k) plan
    e401k: eligibility for a plan
    inc: income ($1,000)
    marr: married
    fsize: family size
model:
  random_state: 0
output: runs/401k
