# Every GPU of one machine, on a simulation. The command starts a process for each.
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
  strategy: ddp
  devices: auto
output: runs/multi_gpu
