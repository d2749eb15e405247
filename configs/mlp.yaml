# The plain neural estimator: MLP heads for the nuisances, a network for δ, and a final network on
# the inverse-propensity loss with clipped weights. docs/networks.md walks through it.
data:
  dataset: smooth
  rows: 50000
  outcome: "y"
  treatment: treatment
  instrument: instrument
  covariates: [x0, x1, x2, x3, x4, x5, x6, x7, x8, x9,
    x10, x11, x12, x13, x14, x15, x16, x17, x18, x19]
model:
  nuisances: mlp
  final: mlp
  weighting: inverse_propensity
  clipping: {weight: 20}
  random_state: 0
trainer:
  logger: {class_path: CSVLogger, init_args: {save_dir: runs/logs, name: mlp}}
output: runs/mlp
