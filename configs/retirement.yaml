# Does spending fall at retirement? Italian men retire as they become eligible for a pension
# (Battistin and others, 2009). docs/panels_and_cutoffs.md walks through it, and says where to get the file.
data:
  path: ../../shared/data/retirement.csv.xz
  outcome: {column: cn, log: true}
  treatment: retired
  running: elig_year
  cutoff: 0
  covariates: [education, family_size]
  labels:
    cn: spending
    elig_year: years since eligibility
model:
  random_state: 0
output: runs/retirement
