# The paper's setting 3: setting 1 with an instrument that depends on x0. The paper also
# fits the outcome means by least squares, as `python -m benchmarks.paper` does.
data:
  dataset: setting_3
  rows: 500
  outcome: "y"
  treatment: treatment
  instrument: instrument
  covariates: [x0, x1, x2, x3, x4]
model:
  random_state: 0
output: runs/setting_3
