# The paper's setting 1: a linear effect, 2 (0.2 - 0.6 x0 - 0.8 x1), and a randomised instrument.
data:
  dataset: setting_1
  rows: 500
  outcome: "y"
  treatment: treatment
  instrument: instrument
  covariates: [x0, x1, x2, x3, x4]
model:
  random_state: 0
output: runs/setting_1
