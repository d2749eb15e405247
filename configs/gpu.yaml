# One GPU, on a simulation. Put your own data section in its place.
data:
  dataset: smooth
  rows: 1000000
  outcome: y
  treatment: treatment
  instrument: instrument
  covariates: [x0, x1, x2, x3, x4, x5, x6, x7, x8, x9,
               x10, x11, x12, x13, x14, x15, x16, x17, x18, x19]
trainer:
  accelerator: gpu
  devices: 1
  precision: 32-true  # or bf16-mixed
output: runs/gpu
