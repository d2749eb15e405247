# The paper's setting 2: a curved effect, stronger confounding, and a randomised instrument.
data:
  dataset: setting_2
  rows: 500
  outcome: "y"
  treatment: treatment
  instrument: instrument
  covariates: [x0, x1, x2, x3, x4]
model:
  random_state: 0
output: runs/setting_2
