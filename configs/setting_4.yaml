# The paper's setting 4: the instrument depends on x0, but the fit is told that it is a fair
# coin. The error is deliberate, to try the estimator's robustness, and the run warns of it.
data:
  dataset: setting_4
  rows: 500
  outcome: "y"
  treatment: treatment
  instrument: instrument
  instrument_propensity: 0.5
  covariates: [x0, x1, x2, x3, x4]
model:
  random_state: 0
output: runs/setting_4
